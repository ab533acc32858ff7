package decisions

import (
	"slices"
	"sync"
	"time"

	"github.com/nearhit/nearhit/agent"
)

// This file adds up an edge's video deliveries: since it started, and over the last hour.

// TickInterval is the resolution of the timeline.
const TickInterval = 2 * time.Second

const keptTicks = int(time.Hour / TickInterval)

// Sums are totals over some time. Stalls and QoE are the edge's estimates.
type Sums struct {
	Seconds       float64 `json:"seconds"`
	Hits          int64   `json:"hits"`
	Virtual       int64   `json:"virtual"`
	Fetches       int64   `json:"fetches"`
	Incomplete    int64   `json:"incomplete"`
	ServedBytes   int64   `json:"served_bytes"`
	BackhaulBytes int64   `json:"backhaul_bytes"` // of all objects, not only video
	Kbps          float64 `json:"kbps_sum"`
	StallSec      float64 `json:"stall_s_sum"`
	QoE           float64 `json:"qoe_sum"`
}

func (s *Sums) add(o Sums) {
	*s = Sums{
		s.Seconds + o.Seconds, s.Hits + o.Hits, s.Virtual + o.Virtual, s.Fetches + o.Fetches, s.Incomplete + o.Incomplete,
		s.ServedBytes + o.ServedBytes, s.BackhaulBytes + o.BackhaulBytes, s.Kbps + o.Kbps, s.StallSec + o.StallSec, s.QoE + o.QoE,
	}
}

// A Point is the sums of the time up to End.
type Point struct {
	End time.Time `json:"end"`
	Sums
}

// A Board is safe for concurrent use.
type Board struct {
	mu          sync.Mutex
	open, total Sums
	tickedAt    time.Time
	points      []Point
}

// NewBoard returns a board that counts from now.
func NewBoard(now time.Time) *Board { return &Board{tickedAt: now} }

// Add counts a delivery.
func (b *Board) Add(r *Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := &b.open
	switch r.Action {
	case agent.Hit:
		s.Hits++
	case agent.Virtual:
		s.Virtual++
	default:
		s.Fetches++
	}
	if !r.Outcome.Complete {
		s.Incomplete++
	}
	s.ServedBytes += r.Outcome.Bytes
	s.Kbps += r.ServedKbps
	s.StallSec += r.Outcome.StallSec
	s.QoE += r.Outcome.QoE
}

// Tick ends a point of the timeline. backhaulBytes is the total so far.
func (b *Board) Tick(now time.Time, backhaulBytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open.Seconds, b.open.BackhaulBytes = now.Sub(b.tickedAt).Seconds(), backhaulBytes-b.total.BackhaulBytes
	b.total.add(b.open)
	b.points = append(b.points[max(0, len(b.points)-keptTicks+1):], Point{now, b.open})
	b.open, b.tickedAt = Sums{}, now
}

// Total returns the sums since the start.
func (b *Board) Total() Sums {
	b.mu.Lock()
	defer b.mu.Unlock()
	total := b.total
	total.add(b.open)
	return total
}

// Timeline returns the last span, oldest first, merged into at most maxPoints.
func (b *Board) Timeline(span time.Duration, maxPoints int) []Point {
	b.mu.Lock()
	defer b.mu.Unlock()
	recent := b.points[max(0, len(b.points)-int(span/TickInterval)):]
	merged := []Point{}
	for chunk := range slices.Chunk(recent, max(1, (len(recent)+maxPoints-1)/maxPoints)) {
		p := Point{End: chunk[len(chunk)-1].End}
		for _, tick := range chunk {
			p.add(tick.Sums)
		}
		merged = append(merged, p)
	}
	return merged
}
