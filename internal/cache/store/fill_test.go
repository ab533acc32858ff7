package store_test

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

func stored(s *store.Store, key store.Key) string {
	o := s.Get(key)
	if o == nil {
		return ""
	}
	defer o.Close()
	body, _ := io.ReadAll(io.NewSectionReader(o, 0, o.SizeBytes))
	return string(body)
}

func TestOverlappingFillsLeaveTheLastThatWasCommitted(t *testing.T) {
	base, key := t.TempDir(), store.KeyOf("u")
	rapid.Check(t, func(t *rapid.T) {
		dir, _ := os.MkdirTemp(base, "")
		type pending struct {
			*store.Fill
			body string
		}
		var s *store.Store
		var fills []pending
		want, made := "", 0
		take := func(t *rapid.T) pending {
			if len(fills) == 0 {
				t.Skip()
			}
			i := rapid.IntRange(0, len(fills)-1).Draw(t, "fill")
			defer func() { fills = slices.Delete(fills, i, i+1) }()
			return fills[i]
		}
		crash := func(t *rapid.T) {
			for _, f := range fills {
				f.File.Close()
			}
			var err error
			fills = nil
			s, err = store.Open(store.Config{
				Dir:           dir,
				CapacityBytes: 1e9,
				Ledger:        cachepolicy.New(cachepolicy.Config{}),
				Logger:        slog.New(slog.DiscardHandler),
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		crash(t)
		defer crash(t)
		t.Repeat(map[string]func(*rapid.T){
			"create": func(t *rapid.T) {
				made++
				fill, err := s.Create(key, 0, false)
				if err != nil || fill.Append(fmt.Append(nil, made)) != nil {
					t.Fatal(err)
				}
				fills = append(fills, pending{fill, fmt.Sprint(made)})
			},
			"commit": func(t *rapid.T) {
				f := take(t)
				defer f.File.Close()
				if f.Commit(&httpcache.Response{}, cachepolicy.Place{}) == nil {
					want = f.body
				}
			},
			"abort":  func(t *rapid.T) { f := take(t); f.Abort(); f.File.Close() },
			"remove": func(*rapid.T) { s.Remove(key); want = "" },
			"crash":  crash,
			"": func(t *rapid.T) {
				if s.Has(key) != (want != "") {
					t.Fatalf("listed: %t, but the last commit was %q", s.Has(key), want)
				}
				if got := stored(s, key); got != want {
					t.Fatalf("stored %q, want %q", got, want)
				}
				if files, _ := filepath.Glob(dir + "/objects/*/*"); len(files) > len(fills)+min(1, len(want)) {
					t.Fatalf("%d fills in progress, but the files %v", len(fills), files)
				}
			},
		})
	})
}
