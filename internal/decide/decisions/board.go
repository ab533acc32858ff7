package decisions

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/agent"
)

// This file adds up what an edge has served since it started. timeline.go keeps that over time.

// Sums are totals over some time. Stalls and QoE are the edge's estimates.
type Sums struct {
	Seconds     float64 `json:"seconds"`
	Hits        int64   `json:"hits"`
	Virtual     int64   `json:"virtual"`
	Fetches     int64   `json:"fetches"`
	Steered     int64   `json:"steered"`
	Incomplete  int64   `json:"incomplete"`
	ServedBytes int64   `json:"served_bytes"`
	Kbps        float64 `json:"kbps_sum"`
	StallSec    float64 `json:"stall_s_sum"`
	QoE         float64 `json:"qoe_sum"`
	// DeliveredSec is the length of the video that arrived whole, and DeliveredKbit its size by its bitrates.
	DeliveredSec  float64 `json:"delivered_s"`
	DeliveredKbit float64 `json:"delivered_kbit"`
	Traffic
}

// Traffic counts all objects, not only video.
type Traffic struct {
	BackhaulBytes int64 `json:"backhaul_bytes"`
	SentBytes     int64 `json:"sent_bytes"`
	OriginErrors  int64 `json:"origin_errors"`
	ServerErrors  int64 `json:"server_errors"` // responses with a 5xx status
	Refusals      int64 `json:"refusals"`      // with a 4xx
	Successes     int64 `json:"successes"`     // with a 2xx
}

func (s *Sums) fields() ([]*int64, []*float64) {
	return []*int64{
			&s.Hits, &s.Virtual, &s.Fetches, &s.Incomplete, &s.ServedBytes, &s.BackhaulBytes, &s.SentBytes,
			&s.OriginErrors, &s.ServerErrors, &s.Steered, &s.Refusals, &s.Successes,
		},
		[]*float64{&s.Seconds, &s.Kbps, &s.StallSec, &s.QoE, &s.DeliveredSec, &s.DeliveredKbit}
}

// add adds o, or with a sign of −1 takes it away.
func (s *Sums) add(o Sums, sign int64) {
	counts, amounts := s.fields()
	moreCounts, moreAmounts := o.fields()
	for i := range counts {
		*counts[i] += sign * *moreCounts[i]
	}
	for i := range amounts {
		*amounts[i] += float64(sign) * *moreAmounts[i]
	}
}

// A Board is safe for concurrent use.
type Board struct {
	running runningSums
	// Time is cut into windows, and each viewer is counted once in each.
	window, watching atomic.Int64

	mu             sync.Mutex
	ticked         Sums // the totals at the last Tick
	tickedAt       time.Time
	watchingBefore int64 // in the last whole window
	fine, coarse   track
}

// runningSums are the totals since the start. Every delivery adds to them, so they take no lock.
type runningSums struct {
	hits, virtual, fetches, incomplete, steered, servedBytes atomic.Int64
	bitsPerSec, stallMicro, qoeMicro                         atomic.Int64
	deliveredMS, deliveredBits                               atomic.Int64
}

// watchWindow is longer than the time between two requests of a player whose buffer is full.
const watchWindow = 20 * time.Second

// NewBoard returns a board that counts from now.
func NewBoard(now time.Time) *Board {
	b := &Board{
		tickedAt: now,
		fine:     track{step: TickInterval, kept: time.Hour},
		coarse:   track{step: 5 * time.Minute, kept: MaxSpan},
	}
	b.window.Store(now.UnixNano() / int64(watchWindow))
	return b
}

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
	if r.Outcome.Complete {
		s.deliveredMS.Add(int64(r.DurationSec * 1e3))
		s.deliveredBits.Add(int64(r.DurationSec * r.ServedKbps * 1e3))
	} else {
		s.incomplete.Add(1)
	}
	if r.Steering != nil && r.Group != Shadow {
		s.steered.Add(1)
	}
	s.servedBytes.Add(r.Outcome.Bytes)
	s.bitsPerSec.Add(int64(r.ServedKbps * 1e3))
	s.stallMicro.Add(int64(r.Outcome.StallSec * 1e6))
	s.qoeMicro.Add(int64(r.Outcome.QoE * 1e6))
}

// See counts a viewer as watching. countedIn is the viewer's own, and begins as 0.
func (b *Board) See(countedIn *atomic.Int64) {
	if window := b.window.Load(); countedIn.Swap(window) != window {
		b.watching.Add(1)
	}
}

// Watching returns how many viewers have lately asked for video.
func (b *Board) Watching() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return max(b.watchingBefore, b.watching.Load())
}

func (s *runningSums) read(seconds float64, traffic Traffic) Sums {
	return Sums{
		Seconds:       seconds,
		Hits:          s.hits.Load(),
		Virtual:       s.virtual.Load(),
		Fetches:       s.fetches.Load(),
		Incomplete:    s.incomplete.Load(),
		Steered:       s.steered.Load(),
		ServedBytes:   s.servedBytes.Load(),
		Traffic:       traffic,
		Kbps:          float64(s.bitsPerSec.Load()) / 1e3,
		StallSec:      float64(s.stallMicro.Load()) / 1e6,
		QoE:           float64(s.qoeMicro.Load()) / 1e6,
		DeliveredSec:  float64(s.deliveredMS.Load()) / 1e3,
		DeliveredKbit: float64(s.deliveredBits.Load()) / 1e3,
	}
}

// Tick ends a point of the timeline. traffic is the total since the start.
func (b *Board) Tick(now time.Time, traffic Traffic) {
	b.mu.Lock()
	defer b.mu.Unlock()
	total := b.running.read(b.ticked.Seconds+now.Sub(b.tickedAt).Seconds(), traffic)
	point := Point{now, total}
	point.add(b.ticked, -1)
	b.fine.add(point)
	b.coarse.add(point)
	b.ticked, b.tickedAt = total, now
	if window := now.UnixNano() / int64(watchWindow); b.window.Swap(window) != window {
		b.watchingBefore = b.watching.Swap(0)
	}
}

// Total returns the sums since the start.
func (b *Board) Total() Sums {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.running.read(b.ticked.Seconds, b.ticked.Traffic)
}
