package manifest_test

import (
	"bytes"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

func TestSniffGivesOneAnswerHoweverTheBytesArrive(t *testing.T) {
	packet := "\x47\x40\x00\x10\x00\x00\xb0\x0d" + strings.Repeat("\xff", 180)
	for body, want := range map[string]manifest.Content{
		"#EXTM3U\n#EXT-X-VERSION:3\n":                                manifest.Manifest,
		"\ufeff\r\n\r\n#EXTM3U\r\n#EXT-X-VERSION:3\r\n":              manifest.Manifest,
		"<?xml version='1.0'?><!-- made by a packager --><d:MPD a=1": manifest.Manifest,
		"<?xml version='1.0'?><time>2030-05-06T12:00:00Z</time>":     manifest.OtherText,
		"2030-05-06T12:00:00Z":                                       manifest.OtherText,
		"\x00\x00\x00\x18styp and so on":                             manifest.Media,
		packet + packet:                                              manifest.Media,
		packet[:16]:                                                  manifest.OtherBytes,
	} {
		for step := 1; step < 200; step += 7 {
			got := manifest.Undecided
			for n := step; got == manifest.Undecided; n += step {
				got = manifest.Sniff([]byte(body[:min(n, len(body))]), n >= len(body))
			}
			if got != want {
				t.Errorf("%.40q in steps of %d: got %d, want %d", body, step, got, want)
				break
			}
		}
	}
}

func TestSkeletonPlacesTheSameSegmentsWithoutSecrets(t *testing.T) {
	for _, text := range []string{
		"#EXTM3U\n#EXT-X-SESSION-DATA:VALUE=\"s3cr3t\"\n#EXT-X-KEY:METHOD=AES-128,URI=\"s3cr3t\"\n" +
			"#EXT-X-MAP:URI=\"i.mp4?t=s3cr3t\"\n#EXTINF:2,s3cr3t\n1.m4s?t=s3cr3t\n#EXT-X-ENDLIST\n",
		`<MPD mediaPresentationDuration="PT2S"><Location>/m?t=s3cr3t</Location><Period><AdaptationSet ` +
			`mimeType="video/mp4" user="s3cr3t">` +
			`<SegmentTemplate duration="2" media="$Number$.m4s?t=s3cr3t"/><Representation id="a" ` +
			`bandwidth="1"/></AdaptationSet></Period></MPD>`,
	} {
		skeleton := manifest.Skeleton([]byte(text))
		doc, err := manifest.Parse(skeleton, source)
		if err != nil || bytes.Contains(skeleton, []byte("s3cr3t")) ||
			!strings.HasSuffix(doc.MediaURLs(1)[0], "/1.m4s") {
			t.Errorf("%s: %v", skeleton, err)
		}
	}
}

func TestReferencesUnderAnotherHostAreLeftAlone(t *testing.T) {
	const text = `<MPD><Period><BaseURL>https://ads.example/</BaseURL><SegmentTemplate ` +
		`media="/spot/$Number$.m4s"/></Period>` +
		`<Period><SegmentTemplate media="/film/$Number$.m4s"/></Period></MPD>`
	got := manifest.Rewrite([]byte(text), func(ref string) string {
		if strings.HasPrefix(ref, "/") {
			return "/prefix" + ref
		}
		return ref
	})
	if want := strings.Replace(text, "/film", "/prefix/film", 1); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestContinuesOnlyWhereTheLastSegmentIsListedAgain(t *testing.T) {
	playlist := func(first, count int, durationSec float64) *manifest.Document {
		text := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n", first)
		for i := range count {
			text += fmt.Sprintf("#EXTINF:%g,\n%d.ts\n", durationSec, first+i)
		}
		doc, err := manifest.Parse([]byte(text), source)
		if err != nil {
			t.Fatal(err)
		}
		return doc
	}
	before := playlist(5, 3, 2).Mark()
	for name, other := range map[string]*manifest.Document{
		"numbered anew": playlist(0, 3, 2),
		"after a gap":   playlist(9, 3, 2),
		"cut otherwise": playlist(6, 3, 1.9),
	} {
		if other.Continues(before, 2e9) {
			t.Errorf("a playlist %s was taken for the same broadcast", name)
		}
	}
	if next := playlist(6, 3, 2); !next.Continues(before, 2e9) || next.Continues(before, 60e9) {
		t.Error("the next playlist continues it, unless there was time to make all its segments anew")
	}
}

// Allocations are counted, for times are no matter for a test. BenchmarkParse has those.
func TestParsingGrowsInProportion(t *testing.T) {
	for name, build := range large {
		cost := func(n int) float64 {
			body := []byte(build(n))
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			if _, err := manifest.Parse(body, source); err != nil {
				t.Fatal(name, err)
			}
			manifest.Rewrite(body, strings.ToUpper)
			runtime.ReadMemStats(&after)
			return float64(after.TotalAlloc - before.TotalAlloc)
		}
		if ratio := cost(1900) / cost(190); ratio > 15 {
			t.Errorf("%s: ten times the size takes %.0f times the memory", name, ratio)
		}
	}
}

var large = map[string]func(n int) string{
	"playlist": func(n int) string { return "#EXTM3U\n" + numbered(20*n, "#EXTINF:2,\n%d.ts\n") },
	"variants": func(n int) string {
		return "#EXTM3U\n" + numbered(n, "#EXT-X-STREAM-INF:BANDWIDTH=1%[1]d\n%[1]d.m3u8\n")
	},
	"renditions that share a timeline": func(n int) string {
		return `<MPD><Period><AdaptationSet mimeType="video/mp4"><SegmentTemplate ` +
			`media="$RepresentationID$/$Time$"><SegmentTimeline>` + numbered(100, `<S d="1%d"/>`) +
			`</SegmentTimeline></SegmentTemplate>` + numbered(20*n, `<Label id="%d"/>`) +
			numbered(n, `<Representation id="%[1]d" bandwidth="1%[1]d"/>`) + `</AdaptationSet></Period></MPD>`
	},
}

func numbered(n int, format string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func BenchmarkParse(b *testing.B) {
	for name, build := range large {
		for _, n := range []int{190, 1900} {
			body := []byte(build(n))
			b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
				b.SetBytes(int64(len(body)))
				for b.Loop() {
					_, _ = manifest.Parse(body, source)
				}
			})
		}
	}
}
