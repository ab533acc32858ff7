// Package background decides what is fetched next that nobody waits for. Each source asks for one object at a time,
// with its own credentials. The [Queue] says whose turn it is, and the [Reader] proposes the reads ahead of viewers.
package background

import (
	"context"
	"math"
	"slices"
	"sync"
)

// QuietSec is how long no viewer must have needed the backhaul before it counts as idle.
const QuietSec = 5

// A Source is what asks for a fetch.
type Source uint8

// The sources.
const (
	Segment Source = iota // a viewer's next one
	Preload               // the operator's order
	Episode
	Read // further ahead of a viewer, by the plan
	Fill
)

// A busy edge always asks for some next segment, so only what is meant for an idle link waits for those.
var rules = [...]struct {
	atOnce int
	after  []Source
}{
	Segment: {atOnce: math.MaxInt}, // their budget bounds them
	Preload: {atOnce: 6},
	Episode: {1, []Source{Preload}},
	Read:    {32, []Source{Segment, Preload, Episode}}, // the plan allows fewer, but for a very wide backhaul
	Fill:    {1, []Source{Segment, Preload, Episode, Read}},
}

// A Queue is safe for concurrent use. The zero value is ready.
type Queue struct {
	mu              sync.Mutex
	wanted, running [len(rules)]int // a request counts until its fetch has ended
	changed         chan struct{}   // nil while nobody waits
}

// Add counts a request from now on. The function that it returns must be called, once.
// It waits for the request's turn, and runs fetch unless ctx has ended first.
func (q *Queue) Add(s Source) func(ctx context.Context, fetch func()) error {
	q.change(func() { q.wanted[s]++ })
	return func(ctx context.Context, fetch func()) error {
		defer q.change(func() { q.wanted[s]-- })
		for changed := q.begin(s); changed != nil; changed = q.begin(s) {
			select {
			case <-changed:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		defer q.change(func() { q.running[s]-- })
		fetch()
		return nil
	}
}

// Before returns how many requests would go before a new one from that source.
func (q *Queue) Before(s Source) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	count := q.wanted[s]
	for _, other := range rules[s].after {
		count += q.wanted[other]
	}
	return count
}

// begin returns nil if the fetch may begin, and else a channel that is closed when that may have changed.
func (q *Queue) begin(s Source) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	mustYield := slices.ContainsFunc(rules[s].after, func(other Source) bool { return q.wanted[other] > 0 })
	if q.running[s] < rules[s].atOnce && !mustYield {
		q.running[s]++
		return nil
	}
	if q.changed == nil {
		q.changed = make(chan struct{})
	}
	return q.changed
}

func (q *Queue) change(do func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	do()
	if q.changed != nil {
		close(q.changed)
		q.changed = nil
	}
}
