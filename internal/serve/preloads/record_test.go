package preloads

import (
	"reflect"
	"testing"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

var example = &Record{
	Key:       store.KeyOf("a"),
	Name:      "/a",
	URL:       "http://origin/a",
	Pinned:    true,
	Choices:   []Choice{{Rungs: []string{"lowest"}}},
	Warnings:  []string{"w"},
	Pages:     []Page{{store.KeyOf("a"), httpcache.Response{Status: 200, Manifest: true}, "#EXTM3U"}},
	Objects:   []store.Key{store.KeyOf("b")},
	SizeBytes: 5,
}

func TestRecordComesBackWholeOrNotAtAll(t *testing.T) {
	for at := range example.encode() {
		data := example.encode()
		if at > 0 {
			data[at] ^= 4
		}
		if got, err := decode(data); (err == nil || at == 0) && !reflect.DeepEqual(got, example) {
			t.Errorf("with byte %d changed: %+v", at, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(example.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := decode(data); err == nil {
			if again, _ := decode(r.encode()); !reflect.DeepEqual(r, again) {
				t.Errorf("%+v became %+v", r, again)
			}
		}
	})
}
