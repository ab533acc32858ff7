package edge_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
)

// bothFormats serves title 0 with an HLS manifest too, over the same segments.
func bothFormats(w http.ResponseWriter, q *http.Request) {
	text := "#EXTM3U\n"
	switch rung, isPlaylist := strings.CutSuffix(q.URL.Path[len("/title-0/"):], "/list.m3u8"); {
	case isPlaylist:
		text += "#EXT-X-TARGETDURATION:2\n#EXT-X-MAP:URI=\"" + path.Base(synth.Label{}.InitPath()) + "\"\n"
		for number := range 20 {
			text += fmt.Sprintf("#EXTINF:2,\n%d.m4s\n", number)
		}
		text += "#EXT-X-ENDLIST\n"
	case rung == "master.m3u8":
		for i, kbps := range titles().LadderKbps {
			text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%.0f000\n%d/list.m3u8\n", kbps, i)
		}
	default:
		titles().ServeHTTP(w, q)
		return
	}
	_, _ = io.WriteString(w, text)
}

func TestDASHAndHLSViewersAtOneAddressAreToldApart(t *testing.T) {
	t.Parallel()
	r := start(t, bothFormats)
	connect := func() func(path string) string {
		conn := dial(t, r, "")
		responses := bufio.NewReader(conn)
		return func(path string) string {
			_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: a\r\nUser-Agent: %s\r\n\r\n", path, browser[1])
			response, err := http.ReadResponse(responses, nil)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			_, _ = io.Copy(io.Discard, response.Body)
			if !strings.HasSuffix(path, ".m4s") {
				return ""
			}
			d := r.Decision(reply{Header: response.Header})
			return d.Viewer + " " + d.Title
		}
	}
	dash, hls := connect(), connect()
	dash(synth.ManifestPath(0))
	dashViewer := dash(segment(0, 1))
	hls("/title-0/master.m3u8")
	hls("/title-0/1/list.m3u8")
	hlsViewer := hls(segment(0, 1))
	contains(t, "the first", dashViewer, ".mpd")
	contains(t, "the second", hlsViewer, ".m3u8")
	equal(t, "DASH", dash(segment(1, 1)), dashViewer)
	equal(t, "HLS", hls(segment(1, 1)), hlsViewer)
	hls = connect()
	hls("/title-0/2/list.m3u8")
	equal(t, "HLS on a new connection", hls(segment(2, 2)), hlsViewer)
	equal(t, "DASH on a new connection", connect()(segment(2, 2)), dashViewer)
}

func TestAndroidTabletWithADesktopAgentGetsExactBytes(t *testing.T) {
	t.Parallel()
	const linux = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, " +
		"like Gecko) Chrome/150.0.0.0 Safari/537.36"
	r := startTitles(t, policy("rule"))
	for platform, untried := range map[string]bool{`"Android"`: true, `"Linux"`: false} {
		d := r.Decision(r.Get(segment(len(platform), 1), "User-Agent", linux, "Sec-CH-UA-Platform", platform))
		equal(t, platform, slices.Contains(d.BoundBy, "untried"), untried)
	}
}
