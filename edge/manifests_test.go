package edge_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func gzipped(body []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(body)
	w.Close()
	return packed.Bytes()
}

func TestManifestFormChangesNothing(t *testing.T) {
	t.Parallel()
	plain := append(titles().Manifest(0), bytes.Repeat([]byte("\n"), 2000)...)
	for name, text := range map[string][]byte{
		"byte-order mark": append([]byte("\xef\xbb\xbf"), plain...),
		"CRLF":            bytes.ReplaceAll(plain, []byte("\n"), []byte("\r\n")),
		"gzip":            plain,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				switch {
				case q.URL.Path != synth.ManifestPath(0):
					titles().ServeHTTP(w, q)
				case name == "gzip":
					serving(gzipped(text), "Content-Encoding", "gzip")(w, q)
				default:
					serving(text)(w, q)
				}
			}, edgetest.Closest)
			packed := r.Get(synth.ManifestPath(0), "Accept-Encoding", "br, gzip")
			unpacker, err := gzip.NewReader(bytes.NewReader(packed.Body))
			if err != nil {
				t.Fatal(err)
			}
			unpacked, _ := io.ReadAll(unpacker)
			equal(t, "gzip",
				fmt.Sprint(bytes.Equal(unpacked, text), packed.Header["Content-Encoding"], packed.Header["Vary"]),
				"true [gzip] [Accept-Encoding]")
			wantBody(t, r.Get(synth.ManifestPath(0)), 200, text)
			r.Warm(segment(1, 0))
			equal(t, "status", r.Get(segment(1, 1)).CacheStatus(), edgetest.Virtual)
		})
	}
}

func TestOversizedManifestIsServedButNotHeld(t *testing.T) {
	t.Parallel()
	huge := bytes.Repeat([]byte("#EXTM3U\n"), 1200_000)
	wantBody(t, start(t, serving(gzipped(huge), "Content-Encoding", "gzip")).Get("/a.m3u8"), 200, huge)
}

func TestLivePlaylistLivesNoLongerThanItsContent(t *testing.T) {
	t.Parallel()
	var segments atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		text := "#EXTM3U\n#EXT-X-TARGETDURATION:2\n" + strings.Repeat("#EXTINF:2,\ns.ts\n", int(segments.Load())+1)
		serving([]byte(text), "Cache-Control", "max-age=86400", "Etag", `"same second"`)(w, q)
	})
	equal(t, "downstream", r.Get("/live.m3u8").Header.Get("Cache-Control"), "max-age=1")
	segments.Add(1)
	edgetest.Eventually(t, "the new segment", func() bool {
		return bytes.Count(r.Get("/live.m3u8").Body, []byte("s.ts")) == 2
	})
}

func TestLowLatencyPassesThrough(t *testing.T) {
	t.Parallel()
	var written atomic.Int32
	written.Store(4)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/7.mp4" {
			serving(ten[:written.Load()])(w, q)
			return
		}
		_, _ = fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-PART-INF:PART-TARGET=1\n#%s\n"+
			"#EXT-X-PART:DURATION=1,URI=\"7.mp4\",BYTERANGE=\"4@0\"\n", q.URL.RawQuery)
	})
	for _, query := range []string{"_HLS_msn=7&_HLS_part=0", "_HLS_msn=7&_HLS_part=1"} {
		contains(t, "a blocking reload", string(r.Get("/low.m3u8?"+query).Body), query)
	}
	wantBody(t, r.Get("/7.mp4", "Range", "bytes=0-3"), 206, ten[:4])
	written.Store(10)
	wantBody(t, r.Get("/7.mp4", "Range", "bytes=4-9"), 206, ten[4:])
	wantBody(t, r.Get("/7.mp4"), 200, ten)
}

func TestOnlyURLsOfTheOriginAreRewrittenOrFetched(t *testing.T) {
	t.Parallel()
	stranger := edgetest.NewOrigin(t, titles())
	const playlist = "#EXTM3U\n#EXT-X-MAP:URI=\"%[1]s/i.mp4\"\n#EXTINF:2,\n" +
		"#EXT-X-PROGRAM-DATE-TIME:2020-01-01T00:00:00Z\n%[1]s/1.m4s?a=%%2F\n#EXTINF:2,\n%[2]s/2.m4s\n#EXT-X-ENDLIST"
	elsewhere := edited(`"200000"/>`, `"200000"><BaseURL>`+stranger.URL+`/title-0/</BaseURL></Representation>`)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/a.m3u8" {
			_, _ = fmt.Fprintf(w, playlist, "http://"+q.Host, stranger.URL)
			return
		}
		elsewhere(w, q)
	}, edgetest.Closest)
	wantBody(t, r.Get("/a.m3u8"), 200, fmt.Appendf(nil, playlist, "", stranger.URL))
	r.Get(synth.ManifestPath(0))
	wantRung(t, r.Get(segment(0, 0), "CMCD-Request", `nor="`+stranger.URL+segment(1, 0)+`"`), 0)
	equal(t, "requests to a host that is no origin", len(stranger.Requests("/")), 0)
}

func TestHLSPlaylistsThatNoPlayerLoadedAreFetched(t *testing.T) {
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch {
		case q.URL.Query().Get("token") == "":
			w.WriteHeader(http.StatusForbidden)
		case q.URL.Path == "/title-0/master.m3u8":
			_, _ = io.WriteString(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\n0/v.m3u8?token=t\n"+
				"#EXT-X-STREAM-INF:BANDWIDTH=200000\n1/v.m3u8?token=t\n")
		case strings.HasSuffix(q.URL.Path, ".m3u8"):
			_, _ = io.WriteString(w, "#EXTM3U\n#EXT-X-MAP:URI=\"init.mp4?token=t\"\n#EXTINF:2,\n0.m4s?token=t\n"+
				"#EXTINF:2,\n1.m4s?token=t\n#EXT-X-ENDLIST\n")
		default:
			titles().ServeHTTP(w, q)
		}
	}, edgetest.Closest)
	r.Warm(segment(1, 0) + "?token=t")
	r.Get("/title-0/master.m3u8?token=t")
	r.Get("/title-0/1/v.m3u8?token=t")
	got := r.Get(segment(1, 1) + "?token=t")
	wantRung(t, got, 0)
	if d := r.Decision(got); strings.Contains(fmt.Sprint(d), "token") {
		t.Errorf("a token is in the log: %+v", d)
	}
}

func TestPublishedManifestsAreServed(t *testing.T) {
	t.Parallel()
	dir := testenv.Data(t, "manifests")
	r := start(t, http.FileServer(http.Dir(dir)).ServeHTTP)
	paths, _ := filepath.Glob(filepath.Join(dir, "*", "*.m*"))
	patch := regexp.MustCompile(`(?s)<PatchLocation.*?</PatchLocation>`) // the edge could not follow patches
	if len(paths) < 20 {
		t.Fatalf("only %d manifests", len(paths))
	}
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		wantBody(t, r.Get(strings.TrimPrefix(path, dir)), 200, patch.ReplaceAll(text, nil))
	}
}

func TestIgnoredTokenIsNotKeptWithTheTitle(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, titles(), func(c *config) { c.IgnoredParameters = []string{"token"} })
	r.Get("/title-0/manifest.mpd?token=s3cr3t")
	r.Stop()
	index, err := os.ReadFile(r.Config.DataDir + "/index.db")
	if err != nil {
		t.Fatal(err)
	}
	r.Run()
	equal(t, "the index has the title", strings.Contains(string(index), "/title-0/manifest.mpd"), true)
	equal(t, "the index has the token", strings.Contains(string(index), "s3cr3t"), false)
}
