package sim

import (
	"cmp"
	"container/heap"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A Step is one request of a script. It is made at AtSec, or when the viewer's step before has ended.
type Step struct {
	AtSec                        float64
	Viewer, Title, Segment, Rung int
	// LeaveAfterSec, if above 0, is when the viewer gives up waiting for a fetch, and leaves for good.
	LeaveAfterSec float64
	// PauseSec is the least time between the viewer's last response and this request, which is put off by multiples of
	// it.
	PauseSec float64
}

// Observed is how the edge saw a step. Its Step has the time and the rung of the request as it was made.
type Observed struct {
	Step
	Action   agent.Action
	Joined   bool
	Unlisted uint64 // a bit for each rung that the viewer's manifest left out
	Reads    int    // ahead of all viewers, so far
	// Observation has no options for a plain hit, and Course none unless the viewer was steered.
	Observation agent.Observation
	Course      choice.Course
}

// Replay runs a script in place of players, so that the simulator can be held against the server.
// The world gives the titles, the backhaul and each viewer's link. The results are in the order of the requests.
func Replay(world *scenario.World, edge Edge, script []Step) []Observed {
	s := newEmpty(world, edge, 0)
	viewers := map[int]*viewer{}
	for _, step := range slices.SortedStableFunc(slices.Values(script), func(a, b Step) int {
		return cmp.Compare(a.AtSec, b.AtSec)
	}) {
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
	v.object = object{step.Title, step.Segment, step.Rung}
	if v.viewing == nil {
		s.joinPlan(v)
	}
	unlisted := v.session.Player.Unlisted
	for unlisted>>v.object.rung&1 == 1 {
		v.object.rung--
	}
	step.AtSec, step.Rung = s.nowSec, v.object.rung
	s.answer(v, playback.Report{})
	d := &v.decision
	seen := Observed{step, d.Action, v.joined, unlisted, s.reads, d.Observation, d.Course}
	seen.Observation.Options, seen.Course.Observation.Options = slices.Clone(d.Observation.Options),
		slices.Clone(d.Course.Observation.Options)
	s.observed = append(s.observed, seen)
	if step.LeaveAfterSec > 0 && v.fetch != nil {
		heap.Push(&s.queue, &event{atSec: s.nowSec + step.LeaveAfterSec, phase: leaving, viewer: v})
	}
}

func (s *Sim) nextStep(v *viewer) {
	if left := v.script[0].LeaveAfterSec > 0; !left && len(v.script) > 1 {
		v.script = v.script[1:]
		next := v.script[0]
		lateSec := max(0, s.nowSec+next.PauseSec-next.AtSec)
		if next.PauseSec > 0 {
			lateSec = next.PauseSec * math.Ceil(lateSec/next.PauseSec)
		}
		s.schedule(v, requesting, next.AtSec+lateSec)
	}
}
