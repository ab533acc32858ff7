package edge_test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func order(t *testing.T, r *rig, o preload.Order) (preload.Progress, error) {
	return admin.Client{Address: r.AdminURL}.Preload(t.Context(), o, func(preload.Progress) {})
}

func mustPreload(t *testing.T, r *rig, o preload.Order) preload.Progress {
	t.Helper()
	done, err := order(t, r, o)
	if err != nil || (done.Done != done.Objects) {
		t.Fatalf("%+v: %v", done, err)
	}
	return done
}

// overriding replaces the fields that a handler sets.
type overriding struct {
	http.ResponseWriter
	fields http.Header
}

func (w overriding) Header() http.Header { return w.fields }

func (w overriding) Write(p []byte) (int, error) {
	w.ResponseWriter.Header().Set("Content-Type", w.fields.Get("Content-Type"))
	return w.ResponseWriter.Write(p)
}

func TestPreloadedTitleOutlastsItsLifetimesARestartAndItsOrigin(t *testing.T) {
	for _, lifetime := range []string{"max-age=1, must-revalidate", "public, no-cache", "max-age=1, stale-if-error=0"} {
		t.Run(lifetime, func(t *testing.T) {
			t.Parallel()
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				w.Header().Set("Cache-Control", lifetime)
				w.Header().Set("Etag", `"1"`)
				w.Header().Set("Vary", "Accept-Language")
				titles().ServeHTTP(overriding{w, http.Header{}}, q)
			}, policy("a3c"), func(c *config) { c.StaleIfError = 0 })
			mustPreload(t, r, preload.Order{URL: synth.ManifestPath(0), Rungs: []string{"300k", "Lowest"}})
			equal(t, "segments of a rung that was not chosen", len(r.Origin.Requests("/title-0/2/1")), 0)
			contains(t, "the manifest while the origin answers", string(r.Get(synth.ManifestPath(0)).Body), `"800000"`)
			r.Warm(synth.Label{Title: 1}.Path())
			r.Origin.Kill()
			r.Stop()
			time.Sleep(time.Second)
			r.Run()
			text := string(r.Get(synth.ManifestPath(0), "Accept-Language", "de", "Cache-Control", "no-cache").Body)
			if !strings.Contains(text, `"200000"`) || !strings.Contains(text, `"100000"`) ||
				strings.Contains(text, `"400000"`) {
				t.Errorf("the manifest should list just what was preloaded:\n%s", text)
			}
			for number := range 30 {
				wantRung(t, r.Get(segment(number, number%2), "Accept-Language", "de"), number%2)
			}
			wantRung(t, r.Get(segment(5, 3), browser...), 1)
			equal(t, "what was only cached", r.Get(synth.Label{Title: 1}.Path()).Status, http.StatusBadGateway)
		})
	}
}

// wantFetchedOnce takes no notice of the requests that only confirm a segment.
func wantFetchedOnce(t *testing.T, r *rig) {
	t.Helper()
	confirms := func(q *http.Request) bool { return q.Header.Get("If-None-Match") != "" }
	equal(t, "fetches of a segment", len(slices.DeleteFunc(r.Origin.Requests(segment(3, 0)), confirms)), 1)
}

func TestPreloadGoesOnAfterABreakAndKeepsItsRate(t *testing.T) {
	t.Parallel()
	var failures atomic.Int32
	failures.Store(2)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(20, 0) && failures.Add(-1) >= 0 {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		titles().ServeHTTP(w, q)
	})
	o := preload.Order{URL: r.URL + synth.ManifestPath(0), Rungs: []string{"lowest"}, Mbps: 8}
	startedAt := time.Now()
	broken, err := order(t, r, o)
	contains(t, "the error", fmt.Sprint(err), "20.m4s: the origin answered 502")
	if mbps := float64(broken.FetchedBytes) * 8 / 1e6 / time.Since(startedAt).Seconds(); mbps > 1.3*o.Mbps {
		t.Errorf("it ran at %.1f Mbit/s", mbps)
	}
	o.RetrySec = 60
	if done := mustPreload(t, r, o); done.FetchedBytes > done.StoredBytes/2 {
		t.Errorf("got %+v", done)
	}
	wantFetchedOnce(t, r)
}

func TestPinnedTitleStaysWithinItsShareUntilItIsUnpinned(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest, func(c *config) { c.CacheBytes = 3e6 })
	o := preload.Order{URL: synth.ManifestPath(0), Rungs: []string{"lowest"}, Pin: true}
	mustPreload(t, r, o)
	pinnedBytes := r.Status().PinnedBytes
	_, err := order(t, r, preload.Order{URL: synth.ManifestPath(1), Rungs: []string{"200k"}, Pin: true})
	contains(t, "past the share", fmt.Sprint(err), "--pin-share")
	r.Stop()
	r.Run()
	equal(t, "pinned bytes", r.Status().PinnedBytes, pinnedBytes)
	for number := range 30 {
		r.Warm(synth.Label{Title: 1, Segment: number, Rung: 3}.Path())
	}
	mustPreload(t, r, o)
	wantFetchedOnce(t, r)
	o.Pin, o.Unpin = false, true
	mustPreload(t, r, o)
	equal(t, "pinned bytes at the end", r.Status().PinnedBytes, 0)
	_, err = order(t, r, preload.Order{URL: synth.ManifestPath(1)})
	contains(t, "a title larger than the cache", fmt.Sprint(err), "--cache-size")
}

const tracks = `#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",LANGUAGE="en-GB",NAME="en",URI="en.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",LANGUAGE="de",NAME="de",URI="de.m3u8"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",LANGUAGE="fr",NAME="fr",URI="fr.m3u8"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",LANGUAGE="es",NAME="es",URI="es.m3u8"
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1000,URI="frames.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=100000,RESOLUTION=640x360,AUDIO="a",SUBTITLES="s"
low.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=900000,RESOLUTION=1920x1080,AUDIO="a",SUBTITLES="s"
high.m3u8
`

func TestPreloadTakesTheChosenTracksWithTheirKeysOrSaysWhyNot(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		name, isPlaylist := strings.CutSuffix(q.URL.Path[1:], ".m3u8")
		switch {
		case name == "master":
			_, _ = io.WriteString(w, tracks)
		case name == "live":
			_, _ = io.WriteString(w, "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nlive.ts\n")
		case isPlaylist:
			_, _ = fmt.Fprintf(w,
				"#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI=\"%s.key\"\n#EXTINF:2,\n%[1]s.ts\n#EXT-X-ENDLIST\n", name)
		case name == "about":
			_, _ = io.WriteString(w, "<html>")
		case name == "high.key":
			serving(ten, "Cache-Control", "private")(w, q)
		default:
			serving(ten, "Cache-Control", "max-age=60")(w, q)
		}
	})
	for want, bad := range map[string]preload.Order{
		"names no rung":          {Rungs: []string{"720"}},
		`["de" "en-GB"]`:         {Audio: []string{"it"}, Rungs: []string{"lowest"}},
		"it is live":             {URL: "/live.m3u8"},
		"--ignore-cache-control": {URL: "/high.m3u8"},
		"neither an MPD":         {URL: "/about"},
		"header line":            {Headers: []string{"x"}},
	} {
		bad.URL = cmp.Or(bad.URL, "/master.m3u8")
		_, err := order(t, r, bad)
		contains(t, "the error", fmt.Sprint(err), want)
	}
	mustPreload(t, r, preload.Order{
		URL:       "/master.m3u8",
		Rungs:     []string{"720P"},
		Audio:     []string{"EN"},
		Subtitles: []string{"fr"},
	})
	r.Origin.Kill()
	r.Stop()
	r.Run()
	text := string(r.Get("/master.m3u8").Body)
	for name, wanted := range map[string]bool{
		"low":    true,
		"en":     true,
		"fr":     true,
		"de":     false,
		"es":     false,
		"frames": false,
	} {
		equal(t, name+" is listed", strings.Contains(text, name+".m3u8"), wanted)
		for _, kind := range []string{".m3u8", ".key", ".ts"} {
			equal(t, name+kind+" is served", r.Get("/"+name+kind).Status == 200, wanted)
		}
	}
}

// fickle serves the titles with a short lifetime, until it is given another handler.
func fickle(t *testing.T, fields ...string) (r *rig, become func(http.HandlerFunc)) {
	var later atomic.Value
	r = start(t, func(w http.ResponseWriter, q *http.Request) {
		if handler, ok := later.Load().(http.HandlerFunc); ok {
			handler(w, q)
			return
		}
		for pair := range slices.Chunk(append([]string{"Cache-Control", "max-age=1"}, fields...), 2) {
			w.Header().Set(pair[0], pair[1])
		}
		titles().ServeHTTP(overriding{w, http.Header{}}, q)
	}, func(c *config) { c.StaleIfError = 0 })
	return r, func(handler http.HandlerFunc) { later.Store(handler) }
}

func answering(status int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }
}

var lowestRung = preload.Order{URL: synth.ManifestPath(0), Rungs: []string{"lowest"}}

func TestPortalDoesNotDisplaceWhatWasPreloaded(t *testing.T) {
	t.Parallel()
	r, become := fickle(t)
	mustPreload(t, r, lowestRung)
	for number, portal := range []http.HandlerFunc{
		http.RedirectHandler("http://portal.test/", http.StatusFound).ServeHTTP,
		serving([]byte("<p>Log in"), "Content-Type", "text/html"),
	} {
		become(portal)
		edgetest.Eventually(t, "several attempts to confirm it", func() bool {
			wantRung(t, r.Get(segment(number, 0)), 0)
			return len(r.Origin.Requests(segment(number, 0))) > 3
		})
	}
}

func TestOriginThatAnswersStillDecidesWhoGetsWhatWasPreloaded(t *testing.T) {
	t.Parallel()
	r, become := fickle(t)
	mustPreload(t, r, lowestRung)
	become(answering(http.StatusForbidden))
	edgetest.Eventually(t, "the refusal", func() bool { return r.Get(segment(0, 0)).Status == http.StatusForbidden })

	r, become = fickle(t, "Cache-Control", "public, no-cache", "Etag", `"1"`)
	signedIn := lowestRung
	signedIn.Headers = []string{"Authorization: Bearer 1"}
	contains(t, "warnings", fmt.Sprint(mustPreload(t, r, signedIn).Warnings), "credentials")
	become(func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(2500 * time.Millisecond)
		w.WriteHeader(http.StatusForbidden)
	})
	equal(t, "a refusal that is slow", r.Get(segment(0, 0)).Status, http.StatusForbidden)
}

func TestViewersOwnVariantsDoNotHideWhatWasPreloaded(t *testing.T) {
	t.Parallel()
	r, become := fickle(t, "Vary", "Cookie")
	r.Get(segment(0, 0), "Cookie", "a=1")
	mustPreload(t, r, lowestRung)
	r.Get(segment(1, 0), "Cookie", "a=1")
	become(answering(http.StatusBadGateway))
	time.Sleep(time.Second)
	for number := range 3 {
		for _, cookie := range []string{"a=1", "a=2"} {
			wantRung(t, r.Get(segment(number, 0), "Cookie", cookie), 0)
		}
	}
}
