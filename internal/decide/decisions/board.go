package decisions

import (
	"slices"
	"sync"
	"sync/atomic"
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

// add adds o, or with a sign of −1 takes it away.
func (s *Sums) add(o Sums, sign int64) {
	f := float64(sign)
	*s = Sums{
		s.Seconds + f*o.Seconds, s.Hits + sign*o.Hits, s.Virtual + sign*o.Virtual, s.Fetches + sign*o.Fetches, s.Incomplete + sign*o.Incomplete,
		s.ServedBytes + sign*o.ServedBytes, s.BackhaulBytes + sign*o.BackhaulBytes, s.Kbps + f*o.Kbps, s.StallSec + f*o.StallSec, s.QoE + f*o.QoE,
	}
}

// A Point is the sums of the time up to End.
type Point struct {
	End time.Time `json:"end"`
	Sums
}

// A Board is safe for concurrent use.
type Board struct {
	running runningSums

	mu       sync.Mutex
	ticked   Sums // the totals at the last Tick
	tickedAt time.Time
	points   []Point
}

// runningSums are the totals since the start. Every delivery adds to them, so they take no lock.
type runningSums struct {
	hits, virtual, fetches, incomplete, servedBytes atomic.Int64
	bitsPerSec, stallMicro, qoeMicro                atomic.Int64
}

// NewBoard returns a board that counts from now.
func NewBoard(now time.Time) *Board { return &Board{tickedAt: now} }

// Add counts a delivery.
func (b *Board) Add(r *Record) {
	s := &b.running
	switch r.Action {
	case agent.Hit:
		s.hits.Add(1)
	case agent.Virtual:
		s.virtual.Add(1)
	default:
		s.fetches.Add(1)
	}
	if !r.Outcome.Complete {
		s.incomplete.Add(1)
	}
	s.servedBytes.Add(r.Outcome.Bytes)
	s.bitsPerSec.Add(int64(r.ServedKbps * 1e3))
	s.stallMicro.Add(int64(r.Outcome.StallSec * 1e6))
	s.qoeMicro.Add(int64(r.Outcome.QoE * 1e6))
}

func (s *runningSums) read(seconds float64, backhaulBytes int64) Sums {
	return Sums{
		Seconds: seconds, Hits: s.hits.Load(), Virtual: s.virtual.Load(), Fetches: s.fetches.Load(), Incomplete: s.incomplete.Load(),
		ServedBytes: s.servedBytes.Load(), BackhaulBytes: backhaulBytes,
		Kbps: float64(s.bitsPerSec.Load()) / 1e3, StallSec: float64(s.stallMicro.Load()) / 1e6, QoE: float64(s.qoeMicro.Load()) / 1e6,
	}
}

// Tick ends a point of the timeline. backhaulBytes is the total so far.
func (b *Board) Tick(now time.Time, backhaulBytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	total := b.running.read(b.ticked.Seconds+now.Sub(b.tickedAt).Seconds(), backhaulBytes)
	point := Point{now, total}
	point.add(b.ticked, -1)
	b.points = append(b.points[max(0, len(b.points)-keptTicks+1):], point)
	b.ticked, b.tickedAt = total, now
}

// Total returns the sums since the start.
func (b *Board) Total() Sums {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.running.read(b.ticked.Seconds, b.ticked.BackhaulBytes)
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
			p.add(tick.Sums, 1)
		}
		merged = append(merged, p)
	}
	return merged
}
