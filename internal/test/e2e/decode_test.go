package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/abema/go-mp4"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli/check"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// originalFrames decodes one rendition from its files.
func originalFrames(t *testing.T, dir string, rung int) []string {
	t.Helper()
	joined, _ := os.ReadFile(filepath.Join(dir, fmt.Sprintf("init%d.mp4", rung)))
	for _, path := range paths(dir, rung) {
		data, _ := os.ReadFile(dir + path)
		joined = append(joined, data...)
	}
	file := filepath.Join(t.TempDir(), "joined")
	if err := os.WriteFile(file, joined, 0o600); err != nil {
		t.Fatal(err)
	}
	return frames(t, "0:v", "-i", file)
}

func TestEveryDecodedFrameIsThatOfTheRenditionServed(t *testing.T) {
	for _, m := range []title{dashByNumber, dashByTime, dashChunked, dashH265, hlsTS, hlsMP4} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			dir := m.dir(t)
			r := edgetest.Start(t, forcedOnly(dir), edgetest.Closest)
			m.force(t, r)
			originals := [][]string{originalFrames(t, dir, 0), originalFrames(t, dir, 1), originalFrames(t, dir, 2)}
			var want []string
			for number, rung := range forced {
				want = append(want, originals[rung][number*framesPerSegment:][:framesPerSegment]...)
			}
			// Even straight from the origin, some versions of ffmpeg skip the first segment of a timeline.
			got := frames(t, "0:v:1", "-i", r.URL+"/"+m.manifest)
			if !slices.Equal(got, want) && (m != dashByTime || !slices.Equal(got, want[framesPerSegment:])) {
				t.Errorf("decoded\n%v\nwant\n%v", got, want)
			}
			wantClass(t, r, m, choice.Recorder)
			if m == hlsMP4 {
				return // nor can they seek in this; the browsers do
			}
			if got := frames(t, "0:v:1", "-ss", "6.5", "-i", r.URL+"/"+m.manifest); len(got) < 4*framesPerSegment ||
				!slices.Equal(got, want[len(want)-len(got):]) {
				t.Errorf("after a seek, decoded\n%v\nwant the end of\n%v", got, want)
			}
		})
	}
}

// Another MP4 reader must find every size and offset of an edited segment consistent.
func TestEditedBoxesAddUp(t *testing.T) {
	for _, m := range []title{dashByNumber, dashChunked} {
		r := edgetest.Start(t, site(m.dir(t)), edgetest.Closest)
		r.Warm("/m.mpd", paths(m.dir(t), 0)[1])
		for number, wantVirtual := range []bool{false, true} {
			got := r.Get(paths(m.dir(t), 1)[number])
			boxes, err := mp4.ExtractBoxesWithPayload(bytes.NewReader(got.Body), nil, []mp4.BoxPath{
				{mp4.BoxTypeSidx()},
				{mp4.BoxTypeMoof(), mp4.BoxTypeTraf(), mp4.BoxTypeTfhd()},
				{mp4.BoxTypeMoof(), mp4.BoxTypeTraf(), mp4.BoxTypeTrun()},
				{mp4.BoxTypeMdat()},
			})
			if err != nil || len(boxes) == 0 || (got.CacheStatus() == edgetest.Virtual) != wantVirtual {
				t.Fatal(m.name, got.CacheStatus(), err)
			}
			checkSizes(t, m.name, boxes, got.Body)
		}
	}
}

func checkSizes(t *testing.T, name string, boxes []*mp4.BoxInfoWithPayload, body []byte) {
	var sampleBytes, defaultBytes uint32
	for _, box := range boxes {
		switch b := box.Payload.(type) {
		case *mp4.Sidx:
			end := box.Info.Offset + box.Info.Size + uint64(b.References[0].ReferencedSize)
			if end != uint64(len(body)) {
				t.Errorf("%s: sidx ends at %d of %d", name, end, len(body))
			}
		case *mp4.Tfhd:
			sampleBytes, defaultBytes = 0, b.DefaultSampleSize
		case *mp4.Trun:
			for i := range b.SampleCount {
				sampleBytes += defaultBytes
				if b.CheckFlag(0x200) {
					sampleBytes += b.Entries[i].SampleSize - defaultBytes
				}
			}
		case *mp4.Mdat:
			if int(sampleBytes) != len(b.Data) {
				t.Errorf("%s: samples of %d bytes in an mdat of %d", name, sampleBytes, len(b.Data))
			}
		}
	}
}

func TestCheckAndTheEdgeAgreeOnWhatIsNeverSubstituted(t *testing.T) {
	for m, reason := range map[title]string{
		dashByTime: "",
		hlsTS:      "",
		hlsMP4:     "",
		openGOP:    "key frame",
		tenBit:     "different",
		widePixels: "pixel proportions",
		hlsSealed:  "encrypted",
		singleFile: "",
	} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			dir := m.dir(t)
			r := edgetest.Start(t, site(dir), edgetest.Closest)
			sets, err := check.Title(t.Context(), r.Origin.URL+"/"+m.manifest, check.Options{}, func(int, int) {})
			if err != nil {
				t.Fatal(err)
			}
			i := slices.IndexFunc(sets[0].Renditions, func(r check.Rendition) bool { return r.Height == heights[1] })
			got := sets[0].Renditions[i]
			if !strings.Contains(got.Reason, reason) || (reason == "") != (len(got.SubstitutesKbps) == 2) {
				t.Errorf("check says %+v, want the reason %q", got, reason)
			}
			if m == singleFile { // ffmpeg is a recorder, so it asks by range
				r := edgetest.StartBefore(t, r.Origin, func(c *edge.Config) { c.Policy = "a3c" })
				got := frames(t, "0:v:1", "-i", r.URL+"/m.mpd")
				if !slices.Equal(got, frames(t, "0:v:1", "-i", r.Origin.URL+"/m.mpd")) {
					t.Errorf("decoded %v", got)
				}
				return
			}
			r.Get("/" + m.manifest)
			r.Get("/v1.m3u8")
			r.Warm(paths(dir, 0)[3])
			original, _ := os.ReadFile(dir + paths(dir, 1)[3])
			if got := r.Get(paths(dir, 1)[3]); bytes.Equal(got.Body, original) != (reason != "") {
				t.Errorf("got %d bytes for %d: %s", len(got.Body), len(original), got.CacheStatus())
			}
		})
	}
}

func TestCheckSaysWhyATitleWouldNotBeCached(t *testing.T) {
	t.Parallel()
	dir := hlsTS.dir(t)
	origin := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Set-Cookie", "route=b")
		site(dir).ServeHTTP(w, r)
	}))
	contains(t, output(t, command(t, "nearhit", "check", origin.URL+"/master.m3u8")), "--ignore-set-cookie")
	said := output(t, command(t, "nearhit", "check", origin.URL+"/master.m3u8", "--ignore-set-cookie", "."))
	if strings.Contains(said, "not be cached") {
		t.Error(said)
	}
}
