package edge_test

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A gate holds back the origin's answers for some paths. If halfway is set, it lets the first half of each body
// through.
type gate struct {
	next    http.Handler
	part    string
	halfway bool
	opened  chan struct{}
	open    func()
}

func newGate(next http.Handler, part string, halfway bool) *gate {
	g := &gate{next: next, part: part, halfway: halfway, opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !strings.Contains(r.URL.Path, g.part) {
		g.next.ServeHTTP(w, r)
		return
	}
	whole := httptest.NewRecorder()
	g.next.ServeHTTP(whole, r)
	maps.Copy(w.Header(), whole.Header())
	if g.halfway {
		_, _ = w.Write(whole.Body.Next(whole.Body.Len() / 2))
		w.(http.Flusher).Flush()
	}
	select {
	case <-g.opened:
		_, _ = w.Write(whole.Body.Bytes())
	case <-r.Context().Done():
	}
}

func mustOpen(t *testing.T, r *rig, path string, fields ...string) io.ReadCloser {
	t.Helper()
	response, err := r.Open("GET", path, fields...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { response.Body.Close() })
	return response.Body
}

func TestHitDoesNotWaitForAnotherRenditionsInit(t *testing.T) {
	t.Parallel()
	var replaced atomic.Bool
	hung := newGate(titles(), "/3/init.mp4", false)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if replaced.Load() {
			hung.ServeHTTP(w, q)
		} else {
			titles().ServeHTTP(w, q)
		}
	}, edgetest.Closest, func(c *config) { c.OriginTimeout = time.Hour })
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(0, 0), segment(1, 1))
	equal(t, "first", r.Get(segment(0, 1)).CacheStatus(), edgetest.Virtual)
	replaced.Store(true)
	if _, err := r.PurgeURL(synth.Label{Rung: 3}.InitPath()); err != nil {
		t.Fatal(err)
	}
	hit := r.Get(segment(1, 1))
	equal(t, "status", hit.CacheStatus(), "nearhit;hit")
	contains(t, "tag of a segment with parameter sets", hit.Header.Get("Etag"), "-sets")
	// The least patience with another rendition would be a whole second.
	if waitedSec := r.Decision(hit).Outcome.Seconds; waitedSec >= 1 {
		t.Errorf("the hit took %.1f s", waitedSec)
	}
}

func TestSharedFetchIsCountedOnce(t *testing.T) {
	t.Parallel()
	const viewers = 20
	g := newGate(titles(), segment(0, 3), true)
	r := edgetest.Start(t, g, edgetest.Closest)
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(5, 0))
	var bodies []io.Reader
	for i := range viewers {
		bodies = append(bodies, mustOpen(t, r.Apart(), segment(0, 3), "User-Agent", fmt.Sprint("viewer ", i)))
	}
	equal(t, "fetches in flight", r.Decision(r.Get(segment(5, 1))).Observation.MissesInFlight, 1)
	g.open()
	for _, body := range bodies {
		_, _ = io.Copy(io.Discard, body)
	}
	ways, backhaulBytes := map[string]int{}, int64(0)
	for _, record := range r.Decisions(viewers+2, decisions.Filter{}) {
		if record.PositionSec == 0 {
			ways[record.Fetch]++
			backhaulBytes += record.BackhaulBytes()
		}
	}
	equal(t, "started", ways[decisions.Started], 1)
	equal(t, "joined", ways[decisions.Joined], viewers-1)
	equal(t, "backhaul bytes", backhaulBytes, int64(len(titles().Segment(synth.Label{Rung: 3}))))
}

func TestAbandonedFetchesAreCounted(t *testing.T) {
	t.Parallel()
	const fetches = 10
	g := newGate(titles(), "/title-0/3/1", true)
	r := edgetest.Start(t, g, edgetest.Closest)
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(5, 0))
	wantBytes := int64(0)
	for i := range fetches {
		mustOpen(t, r, segment(10+i, 3), "User-Agent", fmt.Sprint("viewer ", i)).Close()
		wantBytes += int64(len(titles().Segment(synth.Label{Segment: 10 + i, Rung: 3})))
	}
	equal(t, "fetches in flight", r.Decision(r.Get(segment(5, 1))).Observation.MissesInFlight, fetches)
	g.open()
	loggedBytes := int64(0)
	for _, record := range r.Decisions(fetches+2, decisions.Filter{}) {
		if record.RequestedKbps == 800 {
			loggedBytes += record.BackhaulBytes()
		}
	}
	equal(t, "backhaul bytes", loggedBytes, wantBytes)
	equal(t, "fetches in flight afterwards", r.Decision(r.Get(segment(5, 2))).Observation.MissesInFlight, 0)
}

func TestDecidingAgainKeepsTheStall(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(1, 0) {
			w.WriteHeader(http.StatusBadGateway)
		} else {
			titles().ServeHTTP(w, q)
		}
	}, func(c *config) { c.Policy = "lower" })
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(0, 0), segment(1, 1))
	r.Decision(r.Get(segment(0, 0))) // once it is logged, the edge has seen it arrive
	time.Sleep(3 * time.Second)      // the two seconds of buffer run out
	record := r.Decision(r.Get(segment(1, 0)))
	equal(t, "action", record.Action, agent.Virtual)
	contains(t, "reason", record.Reason, "origin is down")
	if record.Outcome.StallSec < 0.9 {
		t.Errorf("the stall is logged as %.2f s, and was at least 1 s", record.Outcome.StallSec)
	}
}

func TestPurgeDiscardsOnlyTheFillsThatItMatches(t *testing.T) {
	t.Parallel()
	g := newGate(serving(noise(1, 100_000), "Cache-Control", "max-age=60"), "/", true)
	r := edgetest.Start(t, g)
	want := map[string]string{"/one.ts": "fwd=uri-miss", "/folder/a.ts": "fwd=uri-miss", "/other.ts": "nearhit;hit"}
	var bodies []io.Reader
	for path := range want {
		bodies = append(bodies, mustOpen(t, r, path))
	}
	_, _ = r.PurgeURL("/one.ts")
	_, _ = r.PurgePrefix("/folder/")
	g.open()
	for _, body := range bodies {
		n, _ := io.Copy(io.Discard, body)
		equal(t, "bytes of a response in progress", n, 100_000)
	}
	for path, status := range want {
		contains(t, path, r.Get(path).CacheStatus(), status)
	}
}

func TestBlockedAccessLogHoldsUpNobody(t *testing.T) {
	t.Parallel()
	unread, blocked := io.Pipe()
	defer unread.Close()
	r := start(t, serving([]byte("x"), "Cache-Control", "max-age=60"), func(c *config) { c.AccessLog = blocked })
	for range 250 {
		// JSON makes six bytes of each
		wantBody(t, r.Get("/a", "User-Agent", strings.Repeat("<", 12_000)), 200, []byte("x"))
	}
	if r.Status().DroppedAccessLines == 0 {
		t.Error("18 MB of lines are waiting, and none has been dropped")
	}
	r.Stop()
}

func TestShutdownCutsOffBeforeItClosesTheLog(t *testing.T) {
	t.Parallel()
	large := titles()
	large.SizeBytes = func(_, _, _ int) int64 { return 30 << 20 }
	r := edgetest.Start(t, large)
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(0, 0))
	body := mustOpen(t, r, segment(0, 0))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := r.Shutdown(ended); err != nil {
		t.Fatal(err)
	}
	if n, err := io.Copy(io.Discard, body); err == nil {
		t.Errorf("all %d bytes came after the shutdown", n)
	}
	r.Stop()
	r.Run()
	records := r.Decisions(1, decisions.Filter{})
	if len(records) != 2 || records[1].Outcome.Complete {
		t.Errorf("the response that was cut off is not logged as such: %+v", records)
	}
}

func TestAbandonedFetchesAreLimited(t *testing.T) {
	t.Parallel()
	var running atomic.Int64
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		running.Add(1)
		defer running.Add(-1)
		w.Header().Set("Cache-Control", "max-age=60")
		for ; q.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			_, _ = w.Write([]byte("trickle"))
			w.(http.Flusher).Flush()
		}
	})
	for i := range 40 {
		mustOpen(t, r, fmt.Sprintf("/%d.ts", i)).Close()
	}
	edgetest.Eventually(t, "all but 16 fetches to end", func() bool { return running.Load() == 16 })
}

func harmfulTrial(c *config) { c.Policy, c.Trial, c.TrialPeriod = "lower", true, time.Second }

// harmTheTreated has new viewers ask for the top rung of what is cached in the lowest, until the guard has fallen back
// or so many periods are over. Only in a control period do they get it.
func harmTheTreated(t *testing.T, r *rig, periods time.Duration) {
	t.Helper()
	r.Warm(segment(1, 0))
	for startedAt := time.Now(); r.Status().Policy == "lower" && time.Since(startedAt) < periods*r.Config.TrialPeriod; {
		var viewers sync.WaitGroup
		for viewer := range 20 { // together, so that a period has enough of them on a busy machine too
			viewers.Go(func() { r.Get(segment(1, 3), "User-Agent", fmt.Sprint(viewer, time.Now())) })
		}
		viewers.Wait()
		_, _ = r.PurgeURL(segment(1, 3))
		time.Sleep(100 * time.Millisecond)
	}
}

func TestGuardFallsBackUntilTheNextReload(t *testing.T) {
	t.Parallel()
	r := startTitles(t, harmfulTrial)
	harmTheTreated(t, r, 90)
	equal(t, "policy", r.Status().Policy, "rule")
	equal(t, "configured policy", r.Status().ConfiguredPolicy, "lower")
	if err := r.Reload(); err != nil {
		t.Fatal(err)
	}
	equal(t, "policy after a reload", r.Status().Policy, "lower")
}

func TestShutdownEndsAndAwaitsWhatNoViewerWaitsFor(t *testing.T) {
	t.Parallel()
	var asking atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/title-0/3/init.mp4" || q.Header.Get("Range") != "" { // an init segment, and a sample
			asking.Add(1)
			defer asking.Add(-1)
			<-q.Context().Done()
		}
		titles().ServeHTTP(w, q)
	}, edgetest.Closest, func(c *config) { c.OriginTimeout = time.Hour })
	pprof.Do(t.Context(), pprof.Labels("test", t.Name()), func(context.Context) { // which all its goroutines inherit
		r.Stop()
		r.Run()
	})
	r.Warm(synth.ManifestPath(0), segment(0, 0))
	r.Get(segment(0, 1))
	edgetest.Eventually(t, "both questions", func() bool { return asking.Load() >= 2 })
	working := func() bool {
		var all strings.Builder
		_ = pprof.Lookup("goroutine").WriteTo(&all, 1)
		return slices.ContainsFunc(strings.Split(all.String(), "\n\n"), func(stack string) bool {
			return strings.Contains(stack, `"test":"`+t.Name()) && strings.Contains(stack, "library.")
		})
	}
	equal(t, "work before the shutdown", working(), true)
	r.Stop()
	equal(t, "work after it", working(), false)
}
