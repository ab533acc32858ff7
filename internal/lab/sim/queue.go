package sim

import "container/heap"

type phase int

const (
	starting phase = iota
	requesting
	arriving
	leaving
	watching
	reachingOrigin
	planning
	replanning
	transcoding
)

// An event is something that is due, to a viewer, a fetch or a site.
type event struct {
	atSec  float64
	phase  phase
	viewer *viewer
	fetch  *fetch
	site   *node
	place  int // in the queue, from 1; 0 if it is not there
}

// A queue is a heap of events by the time they are due.
type queue []*event

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].atSec < (*q)[j].atSec }

func (q *queue) Swap(i, j int) {
	(*q)[i], (*q)[j] = (*q)[j], (*q)[i]
	(*q)[i].place, (*q)[j].place = i+1, j+1
}

func (q *queue) Push(x any) {
	e, _ := x.(*event)
	*q = append(*q, e)
	e.place = len(*q)
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	*q, e.place = (*q)[:last], 0
	return e
}

func (q *queue) cancel(e *event) {
	if e.place > 0 {
		heap.Remove(q, e.place-1)
	}
}

// schedule sets a viewer's next event. It has only one at a time.
func (s *Sim) schedule(v *viewer, next phase, atSec float64) {
	v.next = event{atSec: atSec, phase: next, viewer: v}
	heap.Push(&s.queue, &v.next)
}

func (s *Sim) scheduleFetch(f *fetch, next phase, atSec float64) {
	if next == reachingOrigin && s.world.IsReal() {
		s.link.fetches[f] = struct{}{}
	}
	f.next = event{atSec: atSec, phase: next, fetch: f}
	heap.Push(&s.queue, &f.next)
}
