package manifest_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	site           = "http://o/t/"
	rangedPlaylist = "#EXTM3U\r\n#EXT-X-MAP:BYTERANGE=\"100@0\",URI=\"v.mp4?k=1\"\r\n#EXTINF:2,\r\n" +
		"#EXT-X-BYTERANGE:500@100\r\nv.mp4?k=1\r\n#EXTINF:3,\r\n#EXT-X-BYTERANGE:600\r\nv.mp4?k=1\r\n#EXT-X-ENDLIST\r\n"
	indexed = `<Representation id="%s" bandwidth="%d"><BaseURL>v.mp4?k=1</BaseURL><SegmentBase ` +
		`indexRange="44-99"><Initialization range="0-99"/></SegmentBase></Representation>`
)

var singleFileMPD = `<MPD mediaPresentationDuration="PT5S"><Period><AdaptationSet mimeType="video/mp4">` +
	fmt.Sprintf(indexed, "a", 1000) + fmt.Sprintf(indexed, "b", 2000) + `</AdaptationSet></Period></MPD>`

var splitter = manifest.Splitter{
	URL: site + "m", Reaches: func(url string) bool { return strings.HasPrefix(url, site) },
	Read: func(string, manifest.Span) ([]byte, error) {
		return binary.Append([]byte("\x00\x00\x00\x38sidx"), binary.BigEndian, []uint32{
			0, 1, 1000, 0, 0, 2, 500, 2000, 1 << 31, 600, 3000, 1 << 31,
		})
	},
}

func read(t *testing.T, body []byte, trustAES128 bool) *manifest.Document {
	t.Helper()
	doc, err := manifest.Parse(body, manifest.Source{URL: site + "m", TrustAES128: trustAES128})
	if err != nil {
		t.Fatalf("%v:\n%s", err, body)
	}
	return doc
}

func TestByteRangesGetURLsOfTheirOwn(t *testing.T) {
	want := manifest.Segment{
		URL:         site + "v.mp4/nearhit-bytes-600-1199.mp4?k=1",
		InitURL:     site + "v.mp4/nearhit-bytes-0-99.mp4?k=1",
		StartSec:    2,
		DurationSec: 3,
	}
	for _, segments := range []manifest.Segments{
		read(t, splitter.Split([]byte(rangedPlaylist)), false).Playlist,
		read(t, splitter.Split([]byte(singleFileMPD)), false).Sets[0].Renditions[1].Segments,
	} {
		if got, _ := segments.At(4); got != want {
			t.Errorf("got %+v", got)
		}
	}
	file, span, ok := manifest.CutSpan(want.URL)
	if !ok || file != site+"v.mp4?k=1" || span != (manifest.Span{First: 600, Last: 1199}) {
		t.Error(file, span, ok)
	}
}

func TestWhatIsNotSplit(t *testing.T) {
	for name, text := range map[string]string{
		"a live playlist": strings.Replace(rangedPlaylist, "#EXT-X-ENDLIST", "", 1),
		"another host":    strings.ReplaceAll(rangedPlaylist, "v.mp4", "//elsewhere/v.mp4"),
		"PeerTube":        strings.ReplaceAll(rangedPlaylist, "v.mp4", "v-720-fragmented.mp4"),
		"AES-128": strings.Replace(rangedPlaylist, "#EXTINF", "#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n#EXTINF",
			1),
		"a live MPD":      strings.Replace(singleFileMPD, "<MPD", `<MPD type="dynamic"`, 1),
		"WebM":            strings.Replace(singleFileMPD, "video/mp4", "video/webm", 1),
		"one rung abroad": strings.Replace(singleFileMPD, "v.mp4", "http://elsewhere/v.mp4", 1),
	} {
		if got := splitter.Split([]byte(text)); got != nil {
			t.Errorf("%s became\n%s", name, got)
		}
	}
}

func TestRenditionsAreLeftOutByID(t *testing.T) {
	variants := "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000\na\n#EXT-X-STREAM-INF:BANDWIDTH=2000\nb\n" +
		"#EXT-X-STREAM-INF:BANDWIDTH=1100,AUDIO=\"x\"\na"
	for _, text := range []string{variants, singleFileMPD} {
		left := read(t, manifest.Without([]byte(text), []string{"a"}, ""), false).Sets[0].Renditions
		if len(left) != 1 || left[0].Kbps != 2 {
			t.Errorf("%+v", left)
		}
	}
}

func TestAES128SegmentsMatchOnlyWithTheSameKeyAndIV(t *testing.T) {
	first := func(sequence int, attributes string, trust bool) manifest.Segment {
		text := fmt.Sprintf(
			"#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-KEY:METHOD=AES-128,%s\n#EXTINF:2,\ns.ts\n#EXT-X-ENDLIST",
			sequence, attributes)
		return read(t, []byte(text), trust).Playlist.Nth(0)
	}
	base := first(0, `URI="k"`, true)
	if base.Never != "" || first(0, `URI="/t/k"`, true) != base ||
		first(0, `URI="k",IV=0xA1`, true) != first(5, `URI="k",IV=0xa1`, true) {
		t.Errorf("the same key and IV do not match: %+v", base)
	}
	for _, other := range []manifest.Segment{
		first(1, `URI="k"`, true), first(0, `URI="j"`, true), first(0, `URI="k",IV=0x01`, true),
	} {
		if other.Key == base.Key {
			t.Errorf("%+v matches", other)
		}
	}
	if got := first(0, `URI="k"`, false).Never; !strings.Contains(got, "--substitute-aes-128") {
		t.Errorf("by default: %q", got)
	}
}

func TestGroupsCountOnlyWhereTheySpeakOfTheVariantsOwnBytes(t *testing.T) {
	for media, wantAlike := range map[string]bool{
		`TYPE=AUDIO,GROUP-ID="%[1]s",URI="%[1]s"`: true,
		`TYPE=AUDIO,GROUP-ID="%[1]s"`:             false,
		`TYPE=VIDEO,GROUP-ID="%[1]s"`:             true,
		`TYPE=VIDEO,GROUP-ID="%[1]s"` + "\n" + `#EXT-X-MEDIA:TYPE=VIDEO,GROUP-ID="%[1]s",URI="angle"`: false,
	} {
		variant := "#EXT-X-MEDIA:" + media + "\n#EXT-X-STREAM-INF:BANDWIDTH=1000," + media[5:10] +
			"=\"%[1]s\"\n%[1]s.m3u8\n"
		r := read(t, []byte("#EXTM3U\n"+fmt.Sprintf(variant, "a")+fmt.Sprintf(variant, "b")), false).Sets[0].Renditions
		if (r[0].Class == r[1].Class) != wantAlike {
			t.Errorf("%s: %+v", media, r)
		}
	}
}

func FuzzChanges(f *testing.F) {
	f.Add(rangedPlaylist, "/v.ts/nearhit-bytes-1-2.ts?a")
	f.Add(singleFileMPD, "a")
	f.Fuzz(func(t *testing.T, text, name string) {
		split := splitter.Split([]byte(text))
		if len(split) > manifest.MaxBytes ||
			(strings.HasPrefix(text, "#EXTM3U") && strings.Contains(string(split), "\n#EXT-X-BYTERANGE:")) {
			t.Errorf("it became\n%s", split)
		}
		manifest.Without([]byte(text), []string{name}, name)
		if file, span, ok := manifest.CutSpan(name); ok && manifest.SpanURL(file, span) != name {
			t.Errorf("%q was cut into %q and %v", name, file, span)
		}
	})
}
