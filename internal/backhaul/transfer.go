package backhaul

import (
	"cmp"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// usualMbps is fast enough for an object of which nothing more is known.
const usualMbps = 8

// AmpleMbps returns a rate at which every player takes the top rung of a ladder, whatever margin it leaves.
func AmpleMbps(topKbps float64) float64 { return 2 * topKbps / 1e3 }

// A Need says how urgent a fetch is. The zero value is that of a viewer who waits for it with an empty buffer.
type Need struct {
	Class Class
	// Due is when the viewer will stall without it.
	Due time.Time
	// AmpleMbps is a rate beyond which nobody gains, or 0 if that is unknown.
	AmpleMbps float64
}

// A Transfer is the fetch of one object, by one request or by several. It is safe for concurrent use, and the zero
// value is ready.
type Transfer struct {
	mu         sync.Mutex
	need       Need
	hasYielded atomic.Bool

	exchanges int // under way; needs the link's lock
}

// NewTransfer returns a transfer for a need.
func NewTransfer(need Need) *Transfer { return &Transfer{need: need} }

// Need returns the most urgent need that it serves.
func (t *Transfer) Need() Need {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.need
}

// SetNeed is for when those who wait for the object have changed.
func (t *Transfer) SetNeed(need Need) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.need = need
}

// HasYielded reports whether it has been held back for more urgent transfers, so that its time says nothing of theirs.
func (t *Transfer) HasYielded() bool { return t.hasYielded.Load() }

// Compare orders needs, the most urgent first.
func (n Need) Compare(other Need) int {
	return cmp.Or(cmp.Compare(n.Class, other.Class), n.Due.Compare(other.Due))
}

// ObjectsAhead returns how many objects of a size must be on their way behind the one that is being read, for the link
// to stay busy. waitSec is how long one has taken to begin, which behind a proxy is more than the round trip.
func (e Estimate) ObjectsAhead(sizeBytes int64, waitSec float64) int64 {
	const mostAhead, fastMbps = 4, 30 // a link that has never been full counts as fast
	if e.Shared {
		return 0
	}
	size := float64(sizeBytes)
	idleSec := max(e.RoundTripSec, waitSec) + SlowStartSec(e.RoundTripSec, size)
	return min(1+int64(idleSec*cmp.Or(e.CapacityMbps, fastMbps)*bytesPerMbit/size), mostAhead)
}

// Split returns how to fetch an object from an origin whose connections behave as flow.
// rivals is the number of other transfers that are at least of the need's class.
func (e Estimate) Split(flow Flow, sizeBytes int64, need Need, rivals, mostAtOnce int) Split {
	flow.LossShare = e.LossShare
	if e.Shared {
		mostAtOnce = 1 // more connections would take more than their share from the other traffic
	}
	size := float64(sizeBytes)
	wantedSec := size / (cmp.Or(need.AmpleMbps, usualMbps) * bytesPerMbit)
	if e.CapacityMbps > 0 {
		load := min(1, e.CarriedMbps/e.CapacityMbps)
		shareMbps := e.CapacityMbps * max(1/float64(rivals+1), 1-load)
		// Asking for a little more than its share shows when the link has grown.
		shareSec := size / (rateTolerance * shareMbps * bytesPerMbit)
		if need.Class == Idle {
			wantedSec = shareSec
		}
		// As far as others use the link while this fetch waits and starts slowly, that time is not lost.
		cleanShare := math.Exp(-flow.LossShare * size / packetBytes)
		startSec := flow.WaitSec + SlowStartSec(flow.RoundTripSec, size)
		const busyLoad = 0.65
		busyness := min(1, load/busyLoad) * min(1, float64(rivals))
		wantedSec = max(wantedSec, shareSec, busyness*busyness*cleanShare*startSec)
	}
	return flow.Split(sizeBytes, wantedSec, mostAtOnce, need.Class == Waiting)
}
