// Package prefetch is what the server and the simulator share of prefetching:
// the budget, the accounts, and one edge's use of the planner. Time is an argument, in seconds.
package prefetch

import (
	"math"
	"sync"

	"github.com/nearhit/nearhit/cachepolicy"
)

const (
	// MaxInFlight is how many prefetches run at once.
	MaxInFlight = 8
	// A segment that nobody has asked for after this long was fetched in vain.
	patienceSec = 120
	// burstSec of the rate limit can be spent at once.
	burstSec = 10
	// A prefetch that takes more than this share of its segment's length shows that the backhaul is busy.
	slowShare = 0.5
	pauseSec  = 20
)

// Totals count prefetched bytes. What is neither used nor wasted is still waiting.
type Totals struct {
	FetchedBytes int64 `json:"fetched_bytes"`
	UsedBytes    int64 `json:"used_bytes"`
	WastedBytes  int64 `json:"wasted_bytes"`
}

// A Budget is safe for concurrent use. Its exported fields are set before that.
type Budget struct {
	RoomBytes int64   // for segments that have not been asked for yet
	LimitMbps float64 // 0 for none

	mu             sync.Mutex
	totals         Totals
	items          map[cachepolicy.Key]*item
	waitingBytes   int64
	inFlight       int
	paidUntilSec   float64 // the rate limit has been spent up to this time
	pausedUntilSec float64
	sweptSec       float64
}

type item struct {
	sizeBytes           int64
	untilSec            float64
	arrived, used, kept bool
}

// Allowance returns the storage and the backhaul that prefetches may take now.
// busy says that viewers' own fetches are being slowed.
func (b *Budget) Allowance(busy bool, nowSec float64) (storageBytes, backhaulBytes int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sweep(nowSec)
	if b.inFlight >= MaxInFlight {
		return 0, 0
	}
	storageBytes = max(0, b.RoomBytes-b.waitingBytes)
	if busy || nowSec < b.pausedUntilSec || nowSec < b.paidUntilSec {
		return storageBytes, 0
	}
	return storageBytes, math.MaxInt64
}

// Sweep counts as wasted what has waited too long. Allowance does so too.
func (b *Budget) Sweep(nowSec float64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sweep(nowSec)
}

func (b *Budget) sweep(nowSec float64) {
	const everySec = 5
	if nowSec < b.sweptSec+everySec {
		return
	}
	b.sweptSec = nowSec
	for key, it := range b.items {
		if it.arrived && nowSec > it.untilSec {
			b.settle(key, &b.totals.WastedBytes)
		}
	}
}

func (b *Budget) settle(key cachepolicy.Key, total *int64) {
	it := b.items[key]
	*total += it.sizeBytes
	if !it.kept {
		b.waitingBytes -= it.sizeBytes
	}
	delete(b.items, key)
}

// A Fetch describes one prefetch.
type Fetch struct {
	Key        cachepolicy.Key
	SizeBytes  int64   // as expected
	SegmentSec float64 // 0 if it is no segment
	Nearby     bool    // it does not cross the backhaul
	// KeepSec, if set, is how long it may wait to be used. It then has room of its own.
	KeepSec float64
}

// Begin reports whether a prefetch may start. If so, End must follow.
func (b *Budget) Begin(f Fetch, nowSec float64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if it := b.items[f.Key]; it != nil && it.arrived {
		b.settle(f.Key, &b.totals.WastedBytes) // it has been evicted
	}
	if b.items[f.Key] != nil || b.inFlight >= MaxInFlight || (!f.Nearby && nowSec < b.paidUntilSec) {
		return false
	}
	if b.items == nil {
		b.items = map[cachepolicy.Key]*item{}
	}
	b.items[f.Key] = &item{sizeBytes: f.SizeBytes, untilSec: nowSec + max(patienceSec, f.KeepSec), kept: f.KeepSec > 0}
	b.inFlight++
	if f.KeepSec == 0 {
		b.waitingBytes += f.SizeBytes
	}
	b.pay(f, f.SizeBytes, nowSec)
	return true
}

func (b *Budget) pay(f Fetch, sizeBytes int64, nowSec float64) {
	if b.LimitMbps > 0 && !f.Nearby {
		b.paidUntilSec = max(b.paidUntilSec, nowSec-burstSec) + float64(sizeBytes)*8/1e6/b.LimitMbps
	}
}

// End records what a prefetch brought. One that failed brought 0 bytes.
func (b *Budget) End(f Fetch, sizeBytes int64, tookSec, nowSec float64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	it := b.items[f.Key]
	b.inFlight--
	if !it.kept {
		b.waitingBytes += sizeBytes - it.sizeBytes
	}
	b.pay(f, sizeBytes-it.sizeBytes, nowSec)
	it.sizeBytes, it.arrived = sizeBytes, true
	b.totals.FetchedBytes += sizeBytes
	if it.used || sizeBytes == 0 {
		b.settle(f.Key, &b.totals.UsedBytes)
	}
	if f.SegmentSec > 0 && !f.Nearby && tookSec > slowShare*f.SegmentSec {
		b.pausedUntilSec = nowSec + pauseSec
	}
}

// Served records that a viewer is being sent an object. intact says that it did not have to be fetched anew.
func (b *Budget) Served(key cachepolicy.Key, intact bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch it := b.items[key]; {
	case it == nil:
	case !it.arrived:
		it.used = true
	case intact:
		b.settle(key, &b.totals.UsedBytes)
	default:
		b.settle(key, &b.totals.WastedBytes)
	}
}

// Totals returns the accounts.
func (b *Budget) Totals() Totals {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.totals
}

// TranscodedBytes is the memory for transcoded segments. They never enter the store, which holds only the origin's
// bytes.
const TranscodedBytes = 128 << 20
