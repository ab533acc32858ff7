package pipeline

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/traces"
)

// A spy notes all that the network is given. It chooses as the rule does, so that a retrained network does not change the course of the test.
type spy struct {
	*agent.Learned
	mu     sync.Mutex
	asked  []question
	guided int // of those, by the plan
}

type question struct {
	inputs  []float32
	chosen  int
	steered bool
}

func (s *spy) Choose(obs *agent.Observation) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	chosen := agent.DefaultRule().Choose(obs)
	s.asked = append(s.asked, question{slices.Concat(s.Encode(nil, obs)), chosen, obs.Steered})
	if obs.AimKbps > 0 {
		s.guided++
	}
	return chosen
}

// A prompt sends the first byte of a body alone, so that the wait for it is the origin's delay and nothing else. The rest
// follows in small pieces, so that the link is shared almost as evenly as in the simulator.
type prompt struct {
	http.ResponseWriter
	begun bool
}

func (w *prompt) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		pieceBytes := min(len(p)-n, map[bool]int{false: 1, true: 1 << 10}[w.begun])
		_, err = w.ResponseWriter.Write(p[n:][:pieceBytes])
		n, w.begun = n+pieceBytes, true
	}
	return n, err
}

// parityScript has viewer 0, who is steered, and three who are substituted change rungs in one title, behind a backhaul that cannot carry the top.
// Their pauses differ, so that those who shared a fetch do not ask again at the same instant.
// Once the two sides order two close events differently, they part. With most other starts that happens sooner or later, so a new rule may need new ones.
func parityScript() (script []sim.Step) {
	rungs := [][]int{{0, 3, 3, 2, 1, 1, 2, 1}, {0, 1, 1, 3, 1, 1, 1, 2}, {1, 3, 2, 3, 0, 1, 3, 3}, {0, 0, 2, 2, 2, 1, 0, 2}}
	for v, startSec := range []float64{45.1, 0, 48.3, 48.4} {
		for segment := range 18 {
			script = append(script, sim.Step{AtSec: startSec + max(0, 4*float64(segment-4)) + 0.37*float64(min(segment, 4)), PauseSec: 0.07 * float64(1+v), Viewer: v, Segment: segment, Rung: rungs[v][segment%8]})
		}
	}
	return script
}

// The server runs in simulated time here, so all that differs is how finely a link is shared, and the few bytes of headers and parameter sets.
func TestSimulatorAndServerGiveTheNetworkTheSameInput(t *testing.T) {
	const accessMbps, backhaulMbps, originDelay = 40, 4.4, 100 * time.Millisecond
	const tolerance = 0.06 // of an input, or of 1 if that is more
	s, _ := scenario.Reference("paper")
	s.Videos, s.MinVideoSec, s.MaxVideoSec, s.LadderKbps, s.SizeSigma, s.Viewers, s.UntriedShare = 1, 120, 120, []float64{400, 1000, 2400, 5000}, 0, 4, 0.25
	s.MinRoundTripSec, s.MaxRoundTripSec, s.BackhaulMbps, s.OriginDelaySec, s.ShareFetches = 0, 0, backhaulMbps, originDelay.Seconds(), true
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: accessMbps}})
	learned, _ := models.Policy("")
	regressors, _ := models.Regressors("")
	simulated, served, script := &spy{Learned: learned}, &spy{Learned: learned}, parityScript()
	var substituted, steered int
	for _, seen := range sim.Replay(s.Draw(scenario.Links{{link}}, 1), sim.Edge{Policy: simulated, Regressors: regressors, CapacityMbps: backhaulMbps}, script) {
		if seen.Action == agent.Virtual {
			substituted++
		} else if seen.Course.PaceMbps > 0 {
			steered++
		}
	}

	synctest.Test(t, func(t *testing.T) {
		titles := &synth.Catalogue{LadderKbps: s.LadderKbps, SegmentSec: s.SegmentSec, Segments: []int{30}}
		backhaul := &shaper.Link{Transfer: func(from time.Time, sizeBytes int) time.Duration {
			return max(0, time.Since(from)) + shaper.TimeAt(backhaulMbps, sizeBytes) // no timer is late here, so it must not catch up
		}}
		p := newPipeline(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, ".m4s") && r.Header.Get("Range") == "" {
				backhaul.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { titles.ServeHTTP(&prompt{ResponseWriter: w}, r) }), originDelay, nil).ServeHTTP(w, r)
			} else { // the simulator has only segments
				titles.ServeHTTP(w, r)
			}
		}), choice.Rules{Policy: served})
		(&wire{mbps: 1e6}).get(p, synth.ManifestPath(0))
		for rung := range s.LadderKbps { // it takes every rendition to be known
			m, _ := p.Catalog.Find("http://origin"+synth.Label{Segment: 1, Rung: rung}.Path(), time.Now(), nil)
			anyone := p.Keys.CredentialsOf("", nil)
			p.Inquiries.Sample(anyone, m, p.Catalog.Ladder(&m, time.Minute, func() catalog.Fetch { return p.Manifests.Fetcher(anyone) }).Init, true)
		}
		startedAt := time.Now()
		var viewers sync.WaitGroup
		p.Cache.Origins.Link.SetLimits(backhaulMbps, 0)
		p.Planner.Update(clock.SteadySec(startedAt))
		viewers.Go(func() {
			for time.Since(startedAt) < 3*time.Minute {
				time.Sleep(plan.IntervalSec * time.Second)
				p.Planner.Update(clock.NowSec())
			}
		})
		for v, userAgent := range []string{"Mozilla/5.0 (Linux; Android 10; K) Chrome/130.0 Mobile", "browser 1", "browser 2", "browser 3"} {
			viewers.Go(func() {
				w := &wire{userAgent: userAgent, mbps: accessMbps}
				for _, step := range script {
					if step.Viewer == v {
						time.Sleep(time.Duration(max(step.PauseSec*min(1, float64(step.Segment)), step.AtSec-time.Since(startedAt).Seconds()) * float64(time.Second)))
						w.get(p, synth.Label{Segment: step.Segment, Rung: step.Rung}.Path())
					}
				}
			})
		}
		viewers.Wait()
	})

	if len(served.asked) != len(simulated.asked) || len(served.asked) < 50 || substituted < 10 || steered < 3 || served.guided < 20 {
		t.Errorf("the server asked %d times and the simulator %d times, with %d virtual hits and %d paced responses; the plan guided %d", len(served.asked), len(simulated.asked), substituted, steered, served.guided)
	}
	for _, side := range []*spy{served, simulated} { // the server steers once the origin has answered, by when another viewer may have asked
		slices.SortStableFunc(side.asked, func(a, b question) int {
			return strings.Compare(strconv.FormatBool(a.steered), strconv.FormatBool(b.steered))
		})
	}
	state, option := agent.WideFeatures()
	for n, want := range simulated.asked[:min(len(served.asked), len(simulated.asked))] {
		got := served.asked[n]
		if len(got.inputs) != len(want.inputs) || got.chosen != want.chosen {
			t.Fatalf("question %d: the server has %+v, the simulator %+v", n, got, want)
		}
		names := slices.Concat(state, slices.Repeat(option, agent.MaxOptions))
		for i, value := range want.inputs {
			if math.Abs(float64(got.inputs[i]-value)) > tolerance*max(1, math.Abs(float64(value))) {
				t.Errorf("question %d: %s is %.3f in the server and %.3f in the simulator", n, names[i], got.inputs[i], value)
			}
		}
	}
}
