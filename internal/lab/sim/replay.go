package sim

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A Step is one request of a script. It is made at AtSec, or when the viewer's step before has ended.
type Step struct {
	AtSec                        float64
	Viewer, Title, Segment, Rung int
	// LeaveAfterSec, if above 0, is when the viewer gives up waiting for a fetch, and leaves for good.
	LeaveAfterSec float64
	// PauseSec is the least time between the viewer's last response and this request.
	PauseSec float64
}

// Observed is how the edge saw a step.
type Observed struct {
	Step
	Action agent.Action
	Joined bool
	// Observation has no options for a plain hit, and Course none unless the viewer was steered.
	Observation agent.Observation
	Course      agent.Course
}

// Replay runs a script in place of players, so that the simulator can be held against the server.
// The plan guides, but does not list or read ahead. The world gives the titles, the backhaul and each viewer's link. The results are in the order of the requests.
func Replay(world *scenario.World, edge Edge, script []Step) []Observed {
	s := newEmpty(world, edge, 0)
	viewers := map[int]*viewer{}
	for _, step := range slices.SortedStableFunc(slices.Values(script), func(a, b Step) int { return cmp.Compare(a.AtSec, b.AtSec) }) {
		v := viewers[step.Viewer]
		if v == nil {
			v = s.newViewer(step.Viewer)
			s.begin(v)
			viewers[step.Viewer] = v
			s.schedule(v, requesting, step.AtSec)
		}
		v.script = append(v.script, step)
	}
	for s.Step() {
	}
	return s.observed
}

func (s *Sim) askByScript(v *viewer) {
	step := v.script[0]
	if v.object = (object{step.Title, step.Segment, step.Rung}); v.viewing == nil {
		s.joinPlan(v)
	}
	s.answer(v, agent.Report{})
	turn := &v.decision.Turn
	seen := Observed{step, turn.Action, v.joined, turn.Observation, turn.Course}
	seen.Observation.Options, seen.Course.Observation.Options = slices.Clone(turn.Observation.Options), slices.Clone(turn.Course.Observation.Options)
	s.observed = append(s.observed, seen)
	if step.LeaveAfterSec > 0 && v.fetch != nil {
		heap.Push(&s.queue, &event{atSec: s.nowSec + step.LeaveAfterSec, phase: leaving, viewer: v})
	}
}

func (s *Sim) nextStep(v *viewer) {
	if left := v.script[0].LeaveAfterSec > 0; !left && len(v.script) > 1 {
		v.script = v.script[1:]
		s.schedule(v, requesting, max(s.nowSec+v.script[0].PauseSec, v.script[0].AtSec))
	}
}
