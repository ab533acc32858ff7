package e2e

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/traces"
)

// Each input of the policy may differ between the server and the simulator by a share of its value, plus a small
// amount. Counts, bitrates, what is cached and the action must be the same.
const parityShare = 0.2

// parityInputs are those that depend on time, with the amount for each.
// The carried rate is left out. It agrees only on a busy link, because the simulator updates it only when a fetch
// begins or ends, and remembers it for longer than the server does.
func parityInputs(o *agent.Observation) map[string][2]float64 {
	return map[string][2]float64{
		"buffer": {o.BufferSec, 0.3}, "idle": {o.IdleSec, 0.3}, "refill": {o.RefillBufferSec, 0.3},
		"round trip": {o.RoundTripSec, 0.01},
		"hit rate":   {o.HitMbps, 0.05}, "miss rate": {o.MissMbps, 0.05}, "access rate": {o.AccessMbps, 0.05},
		"recent rate":  {o.RecentMbps, 0.05},
		"unsteadiness": {o.Unsteadiness, 0.1}, "viewers": {o.Viewers, 0.1}, "capacity": {o.Backhaul.CapacityMbps, 0.02},
		"fetch rate": {o.FetchMbps, 0.05}, "slowdown": {o.Slowdown, 0.02}, "crowding": {o.Crowding, 0.05},
		"reuse": {o.Reuse, 0.1}, "followers": {o.Followers, 0.1},
		"cache fill": {o.CacheFill, 0.01}, "congestion": {o.CongestionCost, 0.02}, "later gain": {o.LaterGain, 0.05},
		"fetch time": {o.Options[0].DownloadSec, 0.1},
	}
}

func exactInputs(o *agent.Observation) string {
	text := fmt.Sprint(o.SegmentSec, o.RequestedKbps, o.LowestKbps, o.HighestKbps, o.LastKbps, o.LastRequestedKbps,
		o.LastFetched, o.Segments, " in flight ", o.MissesInFlight)
	for _, option := range o.Options {
		text += fmt.Sprint(" rung ", option.Rung, option.Fetch, option.CachedAhead)
	}
	return text
}

// The pipeline's own parity test compares the network's whole input. This one adds the kernel's timing, shared fetches
// and viewers who leave. It is not parallel, because it runs in real time.
func TestRealSocketsMeasureWhatTheSimulatorDoes(t *testing.T) {
	const accessMbps, backhaulMbps = 2, 1
	// Viewer 0 fills in the lowest rung. Under the policy "lower", asking for rung 1 of those is then a decision.
	script := []sim.Step{
		{AtSec: 0, Segment: 0},
		{AtSec: 1, Segment: 1},
		{AtSec: 2, Segment: 2},
		{AtSec: 3, Viewer: 1, Segment: 0, Rung: 1},
		// Four viewers share one fetch.
		{AtSec: 4, Viewer: 2, Segment: 10, Rung: 2},
		{AtSec: 4.3, Viewer: 3, Segment: 10, Rung: 2},
		{AtSec: 4.5, Viewer: 4, Segment: 10, Rung: 2},
		{AtSec: 4.7, Viewer: 5, Segment: 10, Rung: 2},
		{AtSec: 5, Viewer: 1, Segment: 1, Rung: 1},
		// Two viewers start fetches and leave.
		{AtSec: 7, Viewer: 6, Segment: 15, Rung: 2, LeaveAfterSec: 0.4},
		{AtSec: 7.2, Viewer: 7, Segment: 16, Rung: 2, LeaveAfterSec: 0.4},
		{AtSec: 8.5, Viewer: 1, Segment: 2, Rung: 1},
		{AtSec: 12, Viewer: 8, Segment: 0, Rung: 1},
	}
	s, _ := scenario.Reference("paper")
	s.Videos = 1
	s.MinVideoSec = 80
	s.MaxVideoSec = 80
	s.LadderKbps = []float64{100, 200, 400}
	s.SegmentSec = 4
	s.SizeSigma = 0
	s.MinRoundTripSec = 0
	s.MaxRoundTripSec = 0
	s.BackhaulMbps = backhaulMbps
	s.OriginDelaySec = 0.1
	s.ShareFetches = true
	link, _ := traces.New([]traces.Sample{{Seconds: 100, Mbps: accessMbps}})
	policy, _ := agent.Written("lower")
	regressors, _ := models.Regressors("")
	simulated := sim.Replay(s.Draw(scenario.Links{{link}}, 1), sim.Edge{Policy: policy, Regressors: regressors}, script)

	titles := &synth.Catalogue{LadderKbps: s.LadderKbps, SegmentSec: s.SegmentSec, Segments: []int{20}}
	slow := shaper.ConstantLink(backhaulMbps).Handler(titles, 100*time.Millisecond, nil)
	r := edgetest.Start(t, slow, func(c *edge.Config) { c.Policy = "lower" })
	r.Get(synth.ManifestPath(0))
	for rung := range s.LadderKbps {
		r.Get(synth.Label{Rung: rung}.InitPath())
	}
	startedAt := time.Now()
	var requests sync.WaitGroup
	for i, step := range script {
		time.Sleep(time.Until(startedAt.Add(time.Duration(step.AtSec * float64(time.Second)))))
		requests.Go(func() { playStep(t, r.URL, fmt.Sprint(i), step, accessMbps) })
	}
	requests.Wait()

	compared := 0
	for i, want := range simulated {
		got := r.Decisions(1, decisions.Filter{RequestID: fmt.Sprint(i)})[0]
		if got.Action != want.Action || (got.Fetch == decisions.Joined) != want.Joined {
			t.Errorf("step %d: the server says %s %s, the simulator %s, joined %t",
				i, got.Action, got.Fetch, want.Action, want.Joined)
		}
		if got.Observation == nil {
			continue
		}
		compared++
		if got, want := exactInputs(got.Observation), exactInputs(&want.Observation); got != want {
			t.Errorf("step %d: the server has %s, the simulator %s", i, got, want)
		}
		wanted := parityInputs(&want.Observation)
		for name, input := range parityInputs(got.Observation) {
			if value := wanted[name][0]; math.Abs(input[0]-value) > parityShare*value+input[1] {
				t.Errorf("step %d: %s is %.3f in the server and %.3f in the simulator", i, name, input[0], value)
			}
		}
	}
	inFlight := []int{simulated[8].Observation.MissesInFlight, simulated[11].Observation.MissesInFlight}
	if compared != 4 || !slices.Equal(inFlight, []int{1, 2}) {
		t.Errorf("%d decisions were compared, with %v fetches in flight", compared, inFlight)
	}
}

func playStep(t *testing.T, edgeURL, id string, step sim.Step, accessMbps float64) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Duration(cmp.Or(step.LeaveAfterSec, 60)*float64(time.Second)))
	defer cancel()
	transport := &http.Transport{DialContext: shaper.NarrowDialer().DialContext}
	t.Cleanup(transport.CloseIdleConnections)
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet,
		edgeURL+synth.Label{Segment: step.Segment, Rung: step.Rung}.Path(), nil)
	request.Header = http.Header{"User-Agent": {fmt.Sprint("viewer ", step.Viewer)}, "X-Request-Id": {id}}
	response, err := transport.RoundTrip(request)
	if err == nil {
		defer response.Body.Close()
		_, err = shaper.ConstantLink(accessMbps).Copy(ctx, io.Discard, response.Body)
	}
	if (err != nil) != (step.LeaveAfterSec > 0) {
		t.Errorf("step %s ended with %v", id, err)
	}
}
