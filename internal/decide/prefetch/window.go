package prefetch

import (
	"fmt"
	"math"
	"slices"

	"github.com/nearhit/nearhit/cachepolicy"
)

// The modes.
const (
	Off     = "off"
	Next    = "next"    // the next segment of the same rendition
	Predict = "predict" // that of the predicted rendition
)

// WindowSec is how long requests are gathered before they are planned together.
const WindowSec = 0.05

// CheckMode refuses an unknown mode.
func CheckMode(mode string) error {
	if !slices.Contains([]string{Off, Next, Predict}, mode) {
		return fmt.Errorf("unknown prefetch mode %q; use off, next or predict", mode)
	}
	return nil
}

// Expected describes a segment that a viewer will probably ask for next, and where its rungs are cached.
type Expected struct {
	Segment    cachepolicy.Key // the same for all renditions of it
	Place      cachepolicy.Place
	SegmentSec float64
	LadderKbps []float64 // at most 32 rungs
	Rung       int
	// Local and Nearby have a bit for each rung that this edge, or a neighbour, holds.
	Local, Nearby uint32
}

// SizeBytes estimates the size of the segment at w.Rung.
func (w *Expected) SizeBytes() int64 { return w.sizeBytes(w.Rung) }

func (w *Expected) sizeBytes(rung int) int64 {
	return int64(w.LadderKbps[rung] * 1e3 / 8 * w.SegmentSec)
}

// A Task is what to do about a request: fetch it, or transcode it from a higher rung.
type Task struct{ Index, FromRung int }

// PlanWindow chooses for one edge, which can use what its neighbours hold but cannot make them fetch or transcode.
func PlanWindow(expected []Expected, own Node, byBytes bool) (tasks []Task) {
	own.LinkBytes = math.MaxInt64
	p := Problem{Nodes: []Node{own, {}}, ByBytes: byBytes}
	type identity struct {
		segment cachepolicy.Key
		rungs   int
	}
	segments := map[identity]int{}
	for _, w := range expected {
		id := identity{w.Segment, len(w.LadderKbps)}
		if _, ok := segments[id]; !ok {
			s := Segment{Held: []uint32{w.Local, w.Nearby}}
			for rung := range w.LadderKbps {
				s.SizesBytes = append(s.SizesBytes, w.sizeBytes(rung))
			}
			segments[id], p.Segments = len(p.Segments), append(p.Segments, s)
		}
		p.Requests = append(p.Requests, Request{Segment: segments[id], Rung: w.Rung})
	}
	chosen := p.Solve()
	for _, r := range chosen.Prefetches {
		if r.Node == 0 {
			tasks = append(tasks, Task{slices.Index(p.Requests, r), r.Rung})
		}
	}
	for i, source := range chosen.Sources {
		if source.Way == LocalTranscode && slices.Index(p.Requests, p.Requests[i]) == i {
			tasks = append(tasks, Task{i, source.Rung})
		}
	}
	return tasks
}
