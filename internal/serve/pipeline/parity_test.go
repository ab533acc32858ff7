package pipeline

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/traces"
)

// The server runs in simulated time here, behind an origin that answers after a fixed delay and is only said to be
// thin. Both sides then see the same events at the same instants, whatever the script.
const (
	accessMbps, statedMbps = 40, 0.9
	originDelay            = 100 * time.Microsecond
	parityTitles           = 2
	paritySegments         = 16
)

var (
	parityLadderKbps = []float64{100, 250, 600, 1250}
	// The first is steered, and the others are substituted.
	parityAgents = []string{
		"Mozilla/5.0 (Linux; Android 10; K) Chrome/130.0 Mobile",
		"Mozilla/5.0 (X11; Linux x86_64; rv:130.0) Gecko/20100101 Firefox/130.0",
		"Mozilla/5.0 (X11; Linux x86_64; rv:131.0) Gecko/20100101 Firefox/131.0",
		"Mozilla/5.0 (X11; Linux x86_64; rv:132.0) Gecko/20100101 Firefox/132.0",
	}
)

// A spy notes all that the network is given. It chooses as the rule does, or as another spy has.
type spy struct {
	*agent.Learned
	mu      sync.Mutex
	asked   map[bool][]question // by whether the viewer is steered
	follows *spy
}

type question struct {
	inputs []float32
	chosen int
}

func (s *spy) Choose(obs *agent.Observation) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	chosen, number := agent.DefaultRule().Choose(obs), len(s.asked[obs.Steered])
	if s.follows != nil && number < len(s.follows.asked[obs.Steered]) {
		chosen = s.follows.asked[obs.Steered][number].chosen
	}
	for i := range obs.Options {
		obs.Options[i].Probability = 0
	}
	obs.Options[min(chosen, len(obs.Options)-1)].Probability = 1
	s.asked[obs.Steered] = append(s.asked[obs.Steered], question{slices.Concat(s.Encode(nil, obs)), chosen})
	return chosen
}

// randomScript has the steered viewer join last, when the plan has begun to thin manifests.
// Each viewer has its own instants in every slot of time, so that no request falls within another's fetches.
func randomScript(rng *rand.Rand) (script []sim.Step) {
	const slotSec = 0.25
	for viewer := range parityAgents {
		atSec, title := 0.05*float64(1+viewer)+slotSec*float64(rng.IntN(32)), viewer%parityTitles
		if viewer == 0 {
			atSec += 15
		}
		for segment := range paritySegments {
			step := sim.Step{AtSec: atSec, PauseSec: slotSec, Viewer: viewer, Title: title, Segment: segment}
			step.Rung = rng.IntN(len(parityLadderKbps))
			script = append(script, step)
			atSec += slotSec * float64(2+rng.IntN(20))
		}
	}
	return script
}

func simulate(policy agent.Policy, script []sim.Step) []sim.Observed {
	s, _ := scenario.Reference("paper")
	s.Videos, s.MinVideoSec, s.MaxVideoSec = parityTitles, 120, 120
	s.LadderKbps, s.SizeSigma = parityLadderKbps, 0
	s.Viewers, s.UntriedShare = len(parityAgents), 1/float64(len(parityAgents))
	s.MinRoundTripSec, s.MaxRoundTripSec = 0, 0
	s.BackhaulMbps, s.RoundTripSec, s.OriginDelaySec = 1e9, 1e-9, originDelay.Seconds()
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: accessMbps}})
	edge := sim.Edge{Policy: policy, CapacityMbps: statedMbps}
	return sim.Replay(s.Draw(scenario.Links{{link}}, 1), edge, script)
}

// lingering keeps a fetch under way for a moment after its first bytes, which is when the server steers.
type lingering struct {
	http.ResponseWriter
	hasBegun bool
}

func (w *lingering) Write(p []byte) (int, error) {
	if w.hasBegun {
		return w.ResponseWriter.Write(p)
	}
	w.hasBegun = true
	n, _ := w.ResponseWriter.Write(p[:len(p)/2])
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	time.Sleep(time.Microsecond)
	rest, err := w.ResponseWriter.Write(p[n:])
	return n + rest, err
}

// warmPipeline knows every rendition, as the simulator takes an edge to.
func warmPipeline(t *testing.T, policy agent.Policy) *Pipeline {
	t.Helper()
	titles := &synth.Catalogue{
		LadderKbps: parityLadderKbps,
		SegmentSec: 4,
		Segments:   slices.Repeat([]int{30}, parityTitles),
	}
	p := newPipeline(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, ".m4s") {
			time.Sleep(originDelay)
			w = &lingering{ResponseWriter: w}
		}
		titles.ServeHTTP(w, r)
	}), choice.Rules{Policy: policy})
	anyone := p.Keys.CredentialsOf("", nil)
	for title := range parityTitles {
		(&wire{mbps: 1e6}).get(p, synth.ManifestPath(title))
		for rung := range parityLadderKbps {
			m, _ := p.Catalog.Find("http://origin"+synth.Label{Title: title, Segment: 1, Rung: rung}.Path(), time.Now(),
				nil)
			ladder := p.Catalog.Ladder(&m, time.Minute, func() catalog.Fetch { return p.Manifests.Fetcher(anyone) })
			p.Inquiries.Sample(anyone, m, ladder.Init, true)
		}
	}
	// A regressor's trees would turn the few bytes by which the two sides differ into a step.
	p.Core.SetFitted(choice.Fitted{Controls: controls.Default()})
	p.Cache.Origins.Link.SetLimits(statedMbps, 0)
	return p
}

// serve makes the simulator's requests of the server, and compares the manifests and the actions.
func serve(t *testing.T, policy agent.Policy, requests []sim.Observed) {
	t.Helper()
	p := warmPipeline(t, policy)
	startedAt := time.Now()
	go p.Reader.Run(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for time.Since(startedAt).Seconds() < requests[len(requests)-1].AtSec {
			p.Core.Update(clock.NowSec())
			time.Sleep(site.IntervalSec * time.Second)
		}
	})
	for viewer, userAgent := range parityAgents {
		running.Go(func() {
			w := &wire{userAgent: userAgent, mbps: accessMbps}
			for _, r := range requests {
				if r.Viewer == viewer {
					time.Sleep(time.Until(startedAt.Add(duration(r.AtSec))))
					repeat(t, p, w, &r)
				}
			}
		})
	}
	running.Wait()
}

func repeat(t *testing.T, p *Pipeline, w *wire, r *sim.Observed) {
	t.Helper()
	if r.Segment == 0 {
		w.mbps = 1e9
		w.get(p, synth.ManifestPath(r.Title))
		w.mbps = accessMbps
		got := strings.Count(string(w.body), "<Representation ")
		want := len(parityLadderKbps) - bits.OnesCount64(r.Unlisted)
		if got != want {
			t.Errorf("viewer %d is shown %d rungs by the server, and %d by the simulator", r.Viewer, got, want)
		}
	}
	w.get(p, synth.Label{Title: r.Title, Segment: r.Segment, Rung: r.Rung}.Path())
	status := w.head.Header.Get("Cache-Status")
	if wasFetched := strings.Contains(status, "fwd="); wasFetched != (r.Action == agent.Fetch) {
		t.Errorf("%+v is a %s in the simulator, and %s in the server", r.Step, r.Action, status)
	}
}

func compareInputs(t *testing.T, served, simulated []question) {
	t.Helper()
	const tolerance = 0.05 // of an input, or of 1 if that is more
	if len(served) != len(simulated) {
		t.Errorf("the server asked %d times, and the simulator %d times", len(served), len(simulated))
	}
	state, option := agent.WideFeatures()
	names := slices.Concat(state, slices.Repeat(option, agent.MaxOptions))
	for n, want := range simulated[:min(len(served), len(simulated))] {
		got := served[n]
		if len(got.inputs) != len(want.inputs) {
			t.Fatalf("question %d: the server has %+v, and the simulator %+v", n, got, want)
		}
		for i, value := range want.inputs {
			if math.Abs(float64(got.inputs[i]-value)) > tolerance*max(1, math.Abs(float64(value))) {
				t.Fatalf("question %d: %s is %.3f in the server, and %.3f in the simulator",
					n, names[i], got.inputs[i], value)
			}
		}
	}
}

func TestSimulatorAndServerGiveTheNetworkTheSameInput(t *testing.T) {
	learned, _ := models.Policy("")
	happened := map[string]bool{}
	for seed := range uint64(8) {
		simulated := &spy{Learned: learned, asked: map[bool][]question{}}
		served := &spy{Learned: learned, asked: map[bool][]question{}, follows: simulated}
		requests := simulate(simulated, randomScript(rand.New(rand.NewPCG(seed, 0))))
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { serve(t, served, requests) })
			compareInputs(t, served.asked[false], simulated.asked[false])
			compareInputs(t, served.asked[true], simulated.asked[true])
		})
		for _, r := range requests {
			for what, holds := range map[string]bool{
				"a virtual hit": r.Action == agent.Virtual, "a pace": r.Course.PaceMbps > 0,
				"a thinned manifest": r.Unlisted != 0, "a read ahead": r.Reads > 0,
			} {
				happened[what] = happened[what] || holds
			}
		}
	}
	for what, holds := range happened {
		if !holds {
			t.Errorf("no script has led to %s", what)
		}
	}
}
