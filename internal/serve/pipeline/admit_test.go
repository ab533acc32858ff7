package pipeline

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/guard"
)

func TestAnExpiredLoginGetsNothingBeyondTheStatedTime(outer *testing.T) {
	rapid.Check(outer, func(rt *rapid.T) {
		lifetime := time.Duration(rapid.IntRange(1, 100).Draw(rt, "lifetime")) * time.Second
		pausesSec := rapid.SliceOfN(rapid.IntRange(0, 25), 10, 10).Draw(rt, "pauses")
		segments := rapid.SliceOfN(rapid.IntRange(0, 4), 10, 10).Draw(rt, "segments")
		var lateBy time.Duration
		synctest.Test(outer, func(t *testing.T) {
			expiresAt := time.Now().Add(lifetime)
			p := newPipeline(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if time.Now().After(expiresAt) || r.Header.Get("Cookie") == "" {
					w.WriteHeader(http.StatusForbidden)
					return
				}
				twoRungs.ServeHTTP(w, r)
			}), choice.Rules{Policy: agent.DefaultRule()})
			w := &wire{userAgent: "browser", cookie: "login=1", mbps: 100}
			for i, pauseSec := range pausesSec {
				for _, path := range []string{
					synth.ManifestPath(0), synth.Label{Segment: segments[i], Rung: i % 2}.Path(),
				} {
					askedAt := time.Now()
					w.get(p, path)
					if w.head.Status == http.StatusOK {
						lateBy = max(lateBy, askedAt.Sub(expiresAt))
					}
				}
				time.Sleep(time.Duration(pauseSec) * time.Second)
			}
		})
		if lateBy > guard.YesHolds {
			rt.Fatalf("it got video %s after it had expired", lateBy)
		}
	})
}

// watchCached plays a title whose rungs are all cached, behind a far origin, in simulated time.
func watchCached(t *testing.T, userAgent string, isGuarded bool) (qoe, checksPerSegment float64) {
	const segments, roundTrip = 60, 600 * time.Millisecond
	ladderKbps := []float64{23.5, 56, 105, 175, 300} // a tenth of the usual rates, which makes the test quick
	titles := &synth.Catalogue{LadderKbps: ladderKbps, SegmentSec: 4, Segments: []int{segments}}
	var isFar atomic.Bool
	var checks atomic.Int64
	p := newPipeline(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if isFar.Load() {
			checks.Add(1)
			time.Sleep(roundTrip)
		}
		if isGuarded && !strings.HasPrefix(r.Header.Get("Cookie"), "login=") {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		titles.ServeHTTP(w, r)
	}), choice.Rules{Policy: agent.DefaultRule()})
	first := &wire{userAgent: "Lavf/60", cookie: "login=1", mbps: 1e6}
	first.get(p, synth.ManifestPath(0))
	for i := range segments * len(titles.LadderKbps) {
		first.get(p, synth.Label{Segment: i % segments, Rung: i / segments}.Path())
	}
	time.Sleep(time.Minute)
	isFar.Store(true)

	w, startedAt := &wire{userAgent: userAgent, cookie: "login=2", mbps: 2.4}, time.Now()
	nowSec := func() float64 { return time.Since(startedAt).Seconds() }
	w.get(p, synth.ManifestPath(0))
	config := player.Config{
		Algorithm:      player.Cautious,
		LadderKbps:     titles.LadderKbps,
		SegmentSec:     4,
		StartBufferSec: 4,
		MaxBufferSec:   30,
	}
	viewer := player.New(config, nowSec())
	for segment := range segments {
		time.Sleep(duration(viewer.WaitSec()))
		w.get(p, synth.Label{Segment: segment, Rung: viewer.Request(nowSec())}.Path())
		served, _ := synth.ReadLabel(w.body)
		qoe += viewer.Arrived(segment, served.Rung, int64(len(w.body)), player.Timing{}, nowSec()).QoE / segments
	}
	return qoe, float64(checks.Load()) / segments
}

func TestAGuardedTitlePlaysLikeAnOpenOneBehindAFarOrigin(t *testing.T) {
	for _, userAgent := range []string{"browser", "SomeTV/1.0"} {
		var openQoE, openChecks, guardedQoE, guardedChecks float64
		synctest.Test(t, func(t *testing.T) { openQoE, openChecks = watchCached(t, userAgent, false) })
		synctest.Test(t, func(t *testing.T) { guardedQoE, guardedChecks = watchCached(t, userAgent, true) })
		t.Logf("%s: QoE %.3f against %.3f, with %.2f checks a segment", userAgent, guardedQoE, openQoE, guardedChecks)
		if guardedQoE < openQoE-0.05 || guardedChecks > 1.5 || openChecks > 0.2 {
			t.Errorf("the guard costs too much; an open title has %.2f checks a segment", openChecks)
		}
	}
}
