package manifest_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

var source = manifest.Source{URL: "http://o/x/y/m"}

func mpd(attributes, inside string) string {
	return `<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" ` + attributes + `>` + inside + `</MPD>`
}

func period(attributes, addressing string) string {
	return `<Period ` + attributes + `>` + addressing +
		`<AdaptationSet mimeType="video/mp4" codecs="avc1.4d401f"><Representation id="v" ` +
		`bandwidth="500000"/></AdaptationSet></Period>`
}

const nineSeconds = `mediaPresentationDuration="PT9S"`

func timeline(media, entries string) string {
	return `<SegmentTemplate initialization="i" media="` + media + `"><SegmentTimeline>` + entries +
		`</SegmentTimeline></SegmentTemplate>`
}

// Each manifest with its first segments, as URL@start.
var cases = map[string]string{
	mpd(nineSeconds,
		`<BaseURL>../</BaseURL>`+
			period("",
				`<BaseURL>8/</BaseURL>`+
					`<SegmentTemplate initialization="i" duration="5" media="$Number$"/>`)): "/x/8/1@0 /x/8/2@5",
	mpd(nineSeconds, period("",
		timeline("/$Time$", `<S t="0" d="2" r="-1"/>`))): "/0@0 /2@2 /4@4 /6@6 /8@8",
	mpd(`type="dynamic"`, period(`start="PT0S"`,
		timeline("/$Time$", `<S t="0" d="2" r="-7"/>`))): "/0@0 /2@2 /4@4 /6@6 /8@8 /10@10",
	mpd(nineSeconds, period("", timeline("/$Number$",
		`<S t="0" d="2" r="-1"/><S t="4" d="5"/>`))): "/1@0 /2@2 /3@4",
	mpd(nineSeconds, period("", timeline("/$$$RepresentationID$-$Bandwidth$-$Time%010d$",
		`<S t="0" d="9"/>`))): "/$v-500000-0000000000@0",
	mpd(nineSeconds, period("",
		`<SegmentTemplate initialization="i" duration="5" `+
			`startNumber="99999" media="/$Number%05d$"/>`)): "/99999@0 /100000@5",
	mpd(nineSeconds, period("", `<SegmentList duration="5"><Initialization sourceURL="i"/><SegmentURL `+
		`media="a"/><SegmentURL media="b"/></SegmentList>`)): "/x/y/a@0 /x/y/b@5",
	mpd(nineSeconds,
		period(`duration="PT4S"`, timeline("/ad$Number$", `<S d="4"/>`))+
			period("", timeline("/film$Number$", `<S d="4"/>`))): "/ad1@0 /film1@4",

	"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MAP:URI=\"http://o/i\"\n#EXTINF:2,\n" +
		"#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00Z\n" +
		"http://o/a?t=1\n\n#EXTINF:2,\n../b\n#EXT-X-ENDLIST": "/a?t=1@0 /x/b@2",
}

func lists(doc *manifest.Document) (all []manifest.Segments) {
	if doc.Playlist != nil {
		return []manifest.Segments{doc.Playlist}
	}
	for _, set := range doc.Sets {
		for _, r := range set.Renditions {
			if r.Segments != nil {
				all = append(all, r.Segments)
			}
		}
	}
	return all
}

func opening(list manifest.Segments) (segments []manifest.Segment) {
	for s, ok := list.First(); ok && len(segments) < 6; s, ok = list.At(s.StartSec + s.DurationSec + 0.01) {
		segments = append(segments, s)
	}
	return segments
}

func forms(text string) []string {
	return []string{
		text, "\ufeff" + strings.TrimPrefix(text, "\ufeff"),
		strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\n", "\r\n"),
	}
}

func TestSegmentsAreListedAndFoundAgain(t *testing.T) {
	for text, want := range cases {
		for _, form := range forms(text) {
			doc, err := manifest.Parse([]byte(form), source)
			if err != nil {
				t.Fatal(form, err)
			}
			var got []string
			for _, list := range lists(doc) {
				for _, s := range opening(list) {
					found, _ := list.Find(s.URL)
					if found != s || s.InitURL == "" || doc.Live != strings.Contains(text, "dynamic") {
						t.Errorf("%+v was found as %+v; live: %t", s, found, doc.Live)
					}
					got = append(got, fmt.Sprint(strings.TrimPrefix(s.URL, "http://o"), "@", s.StartSec))
				}
			}
			if strings.Join(got, " ") != want {
				t.Errorf("%s\ngot %v, want %s", form, got, want)
			}
		}
	}
}

func TestWidthIsAMinimumBothWays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		width, number := rapid.IntRange(1, 12).Draw(t, "width"), rapid.IntRange(1, 1e9).Draw(t, "number")
		doc, _ := manifest.Parse(
			[]byte(mpd(`type="dynamic"`, period(`start="PT0S"`,
				fmt.Sprintf(`<SegmentTemplate initialization="i" duration="2" media="/7$Number%%0%dd$0.m4s"/>`,
					width)))), source)
		s, ok := lists(doc)[0].Find(fmt.Sprintf("http://o/7%0*d0.m4s", width, number))
		if !ok || s.StartSec != float64(2*number-2) {
			t.Fatalf("found %+v", s)
		}
		if s, ok := lists(doc)[0].Find(fmt.Sprintf("http://o/70%0*d0.m4s", width, number)); ok {
			t.Fatalf("a further zero is another URL, but found %+v", s)
		}
	})
}

func TestByteRangesAreNeverSubstituted(t *testing.T) {
	doc, _ := manifest.Parse(
		[]byte("#EXTM3U\n#EXTINF:2,\n#EXT-X-BYTERANGE:100@0\nall.ts\n#EXTINF:2,\n#EXT-X-BYTERANGE:50\nall.ts\n"),
		source)
	got := slices.Collect(doc.Playlist.Each())
	if len(got) != 2 ||
		slices.ContainsFunc(got, func(s manifest.Segment) bool { return !strings.Contains(s.Never, "byte range") }) {
		t.Errorf("%+v", got)
	}
}

func TestLimits(t *testing.T) {
	for name, text := range map[string]string{
		"size":       "#EXTM3U\n" + strings.Repeat("#", manifest.MaxBytes),
		"nesting":    mpd("", strings.Repeat("<a>", 40)+strings.Repeat("</a>", 40)+period("", "")),
		"renditions": "#EXTM3U\n" + strings.Repeat("#EXT-X-STREAM-INF:BANDWIDTH=1\na\n", 2001),
	} {
		if _, err := manifest.Parse([]byte(text), source); err == nil {
			t.Errorf("the limit on %s does not hold", name)
		}
	}
}

func TestPublishedManifestsAreIndexedOrSetAsideWithAReason(t *testing.T) {
	files, indexed := os.DirFS(testenv.Data(t, "manifests")), 0
	_ = fs.WalkDir(files, ".", func(path string, _ fs.DirEntry, _ error) error {
		if !manifest.NamedLike(path) {
			return nil
		}
		body, _ := fs.ReadFile(files, path)
		doc, err := manifest.Parse(body, source)
		for _, form := range forms(string(body)) {
			if again, _ := manifest.Parse([]byte(form), source); !reflect.DeepEqual(again, doc) {
				t.Errorf("%s reads differently in another form", path)
			}
		}
		if err != nil {
			t.Logf("%s is set aside: %v", path, err)
			return nil
		}
		indexed++
		for _, set := range doc.Sets {
			for _, r := range set.Renditions {
				if r.Never == "" && r.PlaylistURL == "" && r.Segments == nil {
					t.Errorf("%s: rendition %s has neither segments nor a reason", path, r.ID)
				}
			}
		}
		return nil
	})
	t.Logf("%d are indexed", indexed)
	if indexed < 50 {
		t.Error("too few are indexed")
	}
}

func FuzzParse(f *testing.F) {
	for text := range cases {
		f.Add([]byte(text))
	}
	f.Add([]byte("#EXTM3U\n#EXT-X-DEFINE:NAME=\"a\",VALUE=\"b\"\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"a\"\n" +
		"#EXT-X-STREAM-INF:BANDWIDTH=1,CODECS=\"avc1,mp4a\",AUDIO=\"a\"\n{$a}\n"))
	f.Add([]byte("#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:4\n#EXT-X-KEY:METHOD=NONE\n#EXT-X-DISCONTINUITY\n" +
		"#EXT-X-PART:URI=\"p\",BYTERANGE=\"1@0\"\n#EXTINF:1,\na\n"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if !bytes.Equal(manifest.Rewrite(body, func(ref string) string { return ref }), body) {
			t.Error("rewriting nothing changed it")
		}
		manifest.AskForCMCD(body)
		manifest.Skeleton(body)
		manifest.Sniff(body, false)
		doc, err := manifest.Parse(body, source)
		if err != nil {
			return
		}
		for _, list := range lists(doc) {
			for _, s := range opening(list) {
				if found, ok := list.Find(s.URL); ok && found.URL != s.URL {
					t.Errorf("%+v was found as %+v", s, found)
				}
			}
		}
	})
}
