package edge_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func livePlaylist(first, count int) string {
	text := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXT-X-MAP:URI=\"init.mp4\"\n",
		first)
	for i := range count {
		text += fmt.Sprintf("#EXTINF:2,\nseg%d.m4s\n", first+i)
	}
	return text
}

func TestNothingOfAnEarlierBroadcastIsServed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		manifest string
		text     func(broadcast int) []byte
		objects  []string
	}{
		"HLS": {
			"/tv/live.m3u8", func(n int) []byte { return []byte(livePlaylist(0, 6-3*n)) },
			[]string{"/tv/init.mp4", "/tv/seg1.m4s", "/tv/seg5.m4s"},
		},
		"DASH": {synth.ManifestPath(0), func(n int) []byte {
			return bytes.Replace(titles().Manifest(0), []byte(`type="static"`),
				fmt.Appendf(nil, `type="dynamic" availabilityStartTime="2020-01-01T0%d:00:00Z"`, n), 1)
		}, []string{synth.Label{Rung: 2}.InitPath(), segment(1, 0), segment(25, 3)}},
	} {
		for _, edgeRestarts := range []bool{false, true} {
			t.Run(fmt.Sprint(name, edgeRestarts), func(t *testing.T) {
				t.Parallel()
				var broadcast atomic.Int32
				r := start(t, func(w http.ResponseWriter, q *http.Request) {
					n := int(broadcast.Load())
					if q.URL.Path == c.manifest {
						_, _ = w.Write(c.text(n))
						return
					}
					serving(noise(byte(n), 500), "Cache-Control", "max-age=86400", "Etag", fmt.Sprintf(`"%d"`, n))(w, q)
				}, edgetest.Closest)
				for n := range 2 {
					broadcast.Store(int32(n))
					r.Warm(c.manifest)
					for _, path := range c.objects {
						wantBody(t, r.Get(path), 200, noise(byte(n), 500))
						equal(t, "asked for again", r.Get(path).CacheStatus(), "nearhit;hit")
					}
					if edgeRestarts {
						r.Stop()
						r.Run()
					}
				}
			})
		}
	}
}

func TestBroadcastThatGoesOnKeepsItsSegments(t *testing.T) {
	t.Parallel()
	var first atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/live.m3u8" {
			_, _ = io.WriteString(w, livePlaylist(100+int(first.Add(1)), 5))
			return
		}
		serving(ten)(w, q)
	})
	for range 3 {
		r.Warm("/live.m3u8")
		r.Get("/seg104.m4s")
	}
	equal(t, "fetches", len(r.Origin.Requests("/seg")), 1)
}

func TestHundredLowLatencyViewersCostWhatOneDoes(t *testing.T) {
	t.Parallel()
	const parts, partBytes = 4, 3000
	file := noise(1, parts*partBytes)
	var written atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		// The origin's clock is a minute slow.
		w.Header().Set("Date", time.Now().Add(-time.Minute).UTC().Format(http.TimeFormat))
		w.Header().Set("Cache-Control", "max-age=36")
		if q.URL.Path == "/seg3.m4s" {
			serving(file[:written.Load()*partBytes], "Etag", fmt.Sprintf(`"%d"`, written.Load()))(w, q)
			return
		}
		_, _ = io.WriteString(w, strings.Replace(livePlaylist(0, 3), "DURATION:2\n",
			"DURATION:6\n#EXT-X-PART-INF:PART-TARGET=0.5\n", 1))
		for i := range written.Load() {
			_, _ = fmt.Fprintf(w, "#EXT-X-PART:DURATION=0.5,URI=\"seg3.m4s\",BYTERANGE=\"%d@%d\"\n", partBytes,
				i*partBytes)
		}
	})
	for part := range parts {
		written.Add(1)
		var viewers sync.WaitGroup
		for range 100 {
			viewers.Go(func() {
				playlist := r.Do("GET", fmt.Sprint("/low.m3u8?_HLS_msn=3&_HLS_part=", part))
				equal(t, "parts listed", strings.Count(string(playlist.Body), "PART:"), part+1)
				wantBody(t,
					r.Do("GET", "/seg3.m4s", "Range", fmt.Sprintf("bytes=%d-%d", part*partBytes, (part+1)*partBytes-1)),
					206, file[part*partBytes:][:partBytes])
			})
		}
		viewers.Wait()
	}
	equal(t, "fetches", len(r.Origin.Requests("/")), 2*parts)
}

func TestMissingSegmentIsMissedForASecondAtMost(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.WriteHeader(http.StatusNotFound)
	})
	equal(t, "a segment", r.Get("/tv/9.ts").Header.Get("Cache-Control"), "max-age=1")
	edgetest.Eventually(t, "another try", func() bool {
		r.Get("/tv/9.ts")
		return len(r.Origin.Requests("/tv/9.ts")) > 1
	})
	r.Get("/favicon.ico")
	equal(t, "anything else", r.Get("/favicon.ico").Header.Get("Cache-Control"), "max-age=600")
	equal(t, "its fetches", len(r.Origin.Requests("/favicon.ico")), 1)
}

func TestEndlessStreamUnderAPlaylistsNameIsPassedOnAtOnce(t *testing.T) {
	t.Parallel()
	packets := bytes.Repeat(append([]byte{0x47, 0x1f, 0xff, 0x10}, make([]byte, 184)...), 7)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		_, _ = w.Write(packets)
		w.(http.Flusher).Flush()
		<-q.Context().Done()
	})
	response, err := r.Open("GET", "/channel.m3u8")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	got, err := io.ReadAll(io.LimitReader(response.Body, int64(len(packets))))
	wantBody(t, reply{Status: response.StatusCode, Body: got, Err: err}, 200, packets)
}

func TestRangesCostTheBytesAskedFor(t *testing.T) {
	t.Parallel()
	const ranges, rangeBytes = 6, 70_001
	film := noise(1, 9<<20)
	for name, c := range map[string]struct {
		fields []string
		passes int64
	}{
		"storable":            {[]string{"Etag", `"1"`}, 1},
		"without a validator": {nil, 1},
		"private":             {[]string{"Cache-Control", "private"}, 2},
	} {
		playlist := "#EXTM3U\n#EXT-X-TARGETDURATION:2\n"
		for i := range ranges {
			playlist += fmt.Sprintf("#EXTINF:2,\n#EXT-X-BYTERANGE:%d@%d\nall.ts\n", rangeBytes, i*1_400_000)
		}
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			switch q.URL.Path {
			case "/main.m3u8":
				_, _ = io.WriteString(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=280000,CODECS=\"avc1.42c00c\"\nv.m3u8\n")
			case "/v.m3u8":
				_, _ = io.WriteString(w, playlist+"#EXT-X-ENDLIST\n")
			default:
				serving(film, c.fields...)(w, q)
			}
		})
		r.Warm("/main.m3u8", "/v.m3u8")
		before := r.Status().OriginBytes
		for i := range 2 * ranges {
			first := i % ranges * 1_400_000
			wantBody(t, r.Get("/all.ts", "Range", fmt.Sprintf("bytes=%d-%d", first, first+rangeBytes-1)), 206,
				film[first:][:rangeBytes])
		}
		equal(t, name+": bytes from the origin", r.Status().OriginBytes-before, c.passes*ranges*rangeBytes)
	}
}
