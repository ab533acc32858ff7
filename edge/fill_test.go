package edge_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/filler"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func fillOf(r *rig) (report filler.Report) {
	_ = json.Unmarshal(r.Get(r.AdminURL+"/api/v1/fill").Body, &report)
	return report
}

// fillingFrom writes the list as Notepad would.
func fillingFrom(t *testing.T, titles ...string) func(*config) {
	path := filepath.Join(t.TempDir(), "lessons.txt")
	_ = os.WriteFile(path, []byte("\ufeff# next week\r\n\r\n"+strings.Join(titles, "\r\n")), 0o600)
	return func(c *config) { c.Fill, c.FillFrom = "idle", path }
}

func awaitFill(t *testing.T, r *rig, state string) {
	t.Helper()
	edgetest.Eventually(t, "filling to say: "+state, func() bool { return strings.Contains(fillOf(r).State, state) })
}

func TestWhatIsWatchedIsFilledWithoutTheViewersCredentials(t *testing.T) {
	t.Parallel()
	r := startTitles(t, thinBackhaul, func(c *config) { c.Series.BackhaulMbps = 0.1 })
	for viewer := range 3 {
		for number := range 10 {
			// so nothing is read ahead in their name
			r.Get(segment(number, 0), "User-Agent", fmt.Sprint("TV ", viewer), "Cookie", "secret=1", "Cache-Control",
				"no-store")
		}
	}
	edgetest.Eventually(t, "a forecast", func() bool { return fillOf(r).GainQoE > 0.1 })
	reconfigure(t, r, func(c *config) { c.Fill = "idle" })
	awaitFill(t, r, "nothing more")
	for number := range 10 {
		got := r.Origin.Requests(segment(number, 3))
		if len(got) != 1 || got[0].Header.Get("Cookie") != "" {
			t.Fatalf("segment %d was asked for as %v", number, got)
		}
	}
	equal(t, "past what has been watched", len(r.Origin.Requests(segment(12, 3))), 0)
	report := fillOf(r)
	if len(report.Filled) != 1 || report.FilledBytes < 1.9e6 || report.WatchedBytes != 0 || len(report.Next) != 0 {
		t.Errorf("%+v", report)
	}
}

func TestFillingKeepsItsBudgetAcrossRestartsAndSkipsWhatNeedsAToken(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if strings.HasPrefix(q.URL.Path, "/title-1") {
			w.WriteHeader(http.StatusForbidden)
		} else {
			titles().ServeHTTP(w, q)
		}
	}, fillingFrom(t, synth.ManifestPath(1), synth.ManifestPath(0)), func(c *config) { c.FillBudget = "2MB/month" })
	awaitFill(t, r, "budget is spent")
	contains(t, "skipped", fmt.Sprint(fillOf(r).Skipped), "token")
	spentBytes := r.Status().OriginBytes
	r.Stop()
	r.Run()
	awaitFill(t, r, "budget is spent")
	spentBytes += r.Status().OriginBytes
	if spentBytes > 2e6 || spentBytes < 1e6 {
		t.Errorf("%d bytes were fetched", spentBytes)
	}
}

func TestFillingGivesWayToAViewerAndHeedsRetryAfter(t *testing.T) {
	t.Parallel()
	var begun, cut atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch {
		case q.URL.Path == "/viewer.ts":
			for range 50 { // it has the link to itself once the other fetch is cut
				time.Sleep(100 * time.Millisecond)
				if cut.Load() {
					return
				}
			}
		case q.URL.Path == segment(0, 3) && !begun.Swap(true):
			for _, _ = w.Write([]byte(videoBytes)); q.Context().Err() == nil; time.Sleep(20 * time.Millisecond) {
				_, _ = w.Write(make([]byte, 1000))
				w.(http.Flusher).Flush()
			}
			cut.Store(true)
		case q.URL.Path == segment(2, 3):
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			titles().ServeHTTP(w, q)
		}
	}, fillingFrom(t, synth.ManifestPath(0), synth.ManifestPath(1)))
	edgetest.Eventually(t, "a fetch", begun.Load)
	r.Get("/viewer.ts")
	equal(t, "the fetch was cut", cut.Load(), true)
	awaitFill(t, r, "429")
	equal(t, "fetches of what was cut", len(r.Origin.Requests(segment(0, 3))), 2)
	time.Sleep(3 * time.Second)
	equal(t, "requests after the refusal", len(r.Origin.Requests("/title-1"))+len(r.Origin.Requests(segment(2, 3))), 1)
}

func TestFillListLongerThanTheCacheKeepsItsFirstTitlesWhole(t *testing.T) {
	t.Parallel()
	var list []string
	for n := range 12 {
		list = append(list, fmt.Sprintf("/film%02d/v.m3u8", n))
	}
	r := start(t, cut(0, true), fillingFrom(t, list...), func(c *config) { c.CacheBytes = 6e5 })
	awaitFill(t, r, "nothing more")
	report := fillOf(r)
	equal(t, "evictions", r.Status().Evictions, 0)
	equal(t, "titles that are filled or skipped", len(report.Filled)+len(report.Skipped), len(list))
	equal(t, "the first that was filled", report.Filled[len(report.Filled)-1].Name, list[0])
	contains(t, "the reason", report.Skipped[0].Skipped, "--cache-size")
	r.Stop()
	r.Run()
	equal(t, "filled bytes after a restart", fillOf(r).FilledBytes, report.FilledBytes)
	_, _ = r.PurgePrefix("/film00/")
	equal(t, "filled after a purge", len(fillOf(r).Filled), len(report.Filled)-1)
}

func TestBrokenTitlesAndAPurgeKeepNoSoundTitleFromBeingFilled(t *testing.T) {
	t.Parallel()
	broken := edgetest.NewOrigin(t, answering(http.StatusServiceUnavailable))
	var edge atomic.Pointer[rig]
	var isPurged atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/film/0-3.ts" && !isPurged.Swap(true) {
			_, _ = edge.Load().PurgePrefix("/film/")
		}
		cut(0, true)(w, q)
	}, fillingFrom(t, "/archive/1.m3u8", "/archive/2.m3u8", "/archive/3.m3u8", pinFilm.URL), func(c *config) {
		c.Origins = append(c.Origins, "/archive="+broken.URL)
	})
	edge.Store(r)
	edgetest.Eventually(t, "the sound title", func() bool { return len(fillOf(r).Filled) == 1 })
	for n := range filmSegments {
		got := r.Get(fmt.Sprintf("/film/0-%d.ts", n), "Cache-Control", "only-if-cached")
		equal(t, "status", got.Status, http.StatusOK)
	}
	if asked := len(broken.Requests("")); asked > 2 {
		t.Errorf("the broken origin was asked %d times", asked)
	}
}
