package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestChromiumPlaysVirtualHitsOverHTTP2AndHTTP3(t *testing.T) {
	for protocol, adjust := range map[string]func(*edge.Config){"h2": edgetest.OverHTTP2, "h3": edgetest.OverHTTP3} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			r := edgetest.Start(t, site(dashByNumber.dir(t)), edgetest.Closest, adjust)
			dashByNumber.force(t, r)
			got := play(t, r.URL, playback{
				Player: "dashjs",
				URL:    "/m.mpd",
				Height: heights[1],
				Rate:   3,
				Seek:   true,
				QUIC:   protocol == "h3",
			})
			r.Decisions(7, virtualHits)
			if !slices.Equal(got.Protocols, []string{protocol}) || !slices.Contains(got.Heights, heights[0]) ||
				!slices.Contains(got.Heights, heights[2]) {
				t.Errorf("over %q, the picture's heights were %v", got.Protocols, got.Heights)
			}
		})
	}
}

// lowLatency broadcasts the middle rendition from its first request on. Each one-second file is a part, and two make a
// segment.
func lowLatency(dir string) http.Handler {
	const head = "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:2\n" +
		"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=3\n" +
		"#EXT-X-PART-INF:PART-TARGET=1\n#EXT-X-MEDIA-SEQUENCE:0\n#EXT-X-MAP:URI=\"init1.mp4\"\n"
	parts, startedAt := paths(dir, 1), sync.OnceValue(func() time.Time { return time.Now().Add(-5 * time.Second) })
	mux := http.NewServeMux()
	mux.Handle("/", site(dir))
	mux.HandleFunc("/whole/{number}", func(w http.ResponseWriter, r *http.Request) {
		number, _ := strconv.Atoi(strings.TrimSuffix(r.PathValue("number"), ".m4s"))
		for _, part := range parts[2*number:][:2] {
			data, _ := os.ReadFile(dir + part)
			_, _ = w.Write(data)
		}
	})
	mux.HandleFunc("/low.m3u8", func(w http.ResponseWriter, r *http.Request) {
		number, _ := strconv.Atoi(r.FormValue("_HLS_msn"))
		part, _ := strconv.Atoi(r.FormValue("_HLS_part"))
		time.Sleep(time.Until(startedAt().Add(time.Duration(2*number+min(part, 2)+1) * time.Second)))
		text, made := head, min(len(parts), int(time.Since(startedAt()).Seconds()))
		for i, path := range parts[:made] {
			text += fmt.Sprintf("#EXT-X-PART:DURATION=1,INDEPENDENT=YES,URI=%q\n", path)
			if i%2 == 1 {
				text += fmt.Sprintf("#EXTINF:2,\nwhole/%d.m4s\n", i/2)
			}
		}
		if made == len(parts) {
			text += "#EXT-X-ENDLIST\n"
		}
		_, _ = fmt.Fprint(w, text)
	})
	return mux
}

func TestChromiumPlaysLowLatencyHLSOverHTTP2(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, lowLatency(hlsMP4.dir(t)), edgetest.Closest, edgetest.OverHTTP2)
	got := play(t, r.URL, playback{Player: "hlsjs", URL: "/low.m3u8", Rate: 1, ForSec: 5})
	reloads, parts := len(r.Origin.Requests("_HLS_part=")), len(r.Origin.Requests("/1-0"))
	if !slices.Equal(got.Protocols, []string{"h2"}) || reloads < 2 || parts < 2 {
		t.Errorf("over %q, with %d blocking reloads and %d parts", got.Protocols, reloads, parts)
	}
}
