// Package cachepolicy keeps each cached object's utility, picks what to evict,
// and saves both in bbolt. Time is always an argument, in seconds on any clock
// that the caller keeps to.
package cachepolicy

import (
	"cmp"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/base/striped"
)

const (
	// halfLifeSec ages utilities and popularity, so that yesterday's hit can leave.
	halfLifeSec = 2 * 3600
	// Absent objects keep their counts in two generations of at most this many.
	maxAbsent = 1 << 17
)

// A Key identifies an object.
type Key [16]byte

// A Place says where in which title a segment lies. The zero Place stands for
// an object that is no part of a known title.
type Place struct {
	Title       uint64
	PositionSec float64
	Live        bool    // new viewers join at the live edge, not at the start
	Switchable  bool    // the title's other renditions at this position can stand in for it
	Kbps        float64 // of its rendition, if it is video
}

// Config sets up a Ledger.
type Config struct {
	Order         Order
	CapacityBytes int64
	Seed          uint64 // for the sampling of victims
	// Deferred is for a ledger that many goroutines use. Credits, and the steps of viewers who are watching already,
	// are then queued, and neither they nor [Ledger.Outlook] wait for the ledger's lock. Outlook sees them after
	// [Ledger.Settle], and every other method at once.
	Deferred bool
	Plan     Plan // for ByPolicy; may be nil
	// Controls is zero for the shipped ones. Only the search for them sets it.
	Controls controls.Eviction
}

// A Plan knows more of titles than the last hours show. It is called under the ledger's lock.
type Plan interface {
	// Prospect returns how often the place's title is watched in the long run, and whether its rendition is of no more
	// use.
	Prospect(Place) (viewingsPerSec float64, unplanned bool)
}

// A Ledger lists the cached objects and what is known of demand for them.
// It is safe for concurrent use.
type Ledger struct {
	config   Config
	controls controls.Eviction

	queue  striped.Set[[]event] // nil unless it is deferred
	queued atomic.Bool

	published *published // nil unless it is deferred

	mu          sync.Mutex
	spare       []event // takes the place of a stripe's queue
	rng         *rand.Rand
	entries     []entry // the first pinnedCount are pinned
	pinnedCount int
	pinnedBytes int64
	slots       map[Key]int32     // index into entries
	sample      [sampleSize]entry // room for Victim
	usedBytes   int64
	absent      [2]map[Key]usage // newer, older
	audiences   map[uint64]*audience
	siblings    siblings
	added       fading           // bytes
	startSec    float64          // NaN until the first event
	dirty       map[Key]struct{} // nil unless the ledger is persistent
}

type entry struct {
	key                      Key
	place                    Place
	usage                    usage
	sizeBytes                int64
	logSize                  float32
	dirty, protected, pinned bool
	recorded                 bool // see PinRecorded
}

// usage holds what each Order needs, so that the order can change between runs.
type usage struct {
	utility     fading
	lastUsedSec float64
	requests    uint32
}

// fading is a sum that halves every halfLifeSec.
type fading struct{ value, atSec float64 }

func (f fading) at(nowSec float64) float64 {
	if f.value == 0 || nowSec <= f.atSec {
		return f.value
	}
	return f.value * math.Exp((f.atSec-nowSec)*(math.Ln2/halfLifeSec))
}

func (f *fading) add(amount, nowSec float64) { *f = fading{f.at(nowSec) + amount, nowSec} }

// New returns an empty ledger.
func New(config Config) *Ledger {
	l := &Ledger{
		config:    config,
		controls:  cmp.Or(config.Controls, controls.Default().Eviction),
		rng:       rand.New(rand.NewPCG(config.Seed, 0)),
		slots:     map[Key]int32{},
		absent:    [2]map[Key]usage{{}, {}},
		audiences: map[uint64]*audience{},
		siblings:  siblings{},
		startSec:  math.NaN(),
	}
	if config.Deferred {
		l.queue = striped.New[[]event]()
		l.publish()
	}
	return l
}

// Add records that an object is now cached, or has a new size. What it was
// credited with before counts. The caller makes room first: see [Ledger.Victim].
func (l *Ledger) Add(key Key, sizeBytes int64, place Place, nowSec float64) {
	l.lock()
	defer l.unlock()
	slot, replaces := l.slots[key]
	protected := replaces && l.entries[slot].protected
	recorded := replaces && l.entries[slot].recorded
	if replaces && l.entries[slot].pinned {
		defer l.setPinned(key, true)
	}
	l.remove(key)
	l.start(nowSec)
	l.added.add(float64(sizeBytes), nowSec)
	u := l.takeAbsent(key)
	u.lastUsedSec = nowSec
	e := l.insert(key, sizeBytes, place, u)
	e.protected = protected
	e.recorded = recorded
	l.touch(e)
}

func (l *Ledger) insert(key Key, sizeBytes int64, place Place, u usage) *entry {
	l.slots[key] = int32(len(l.entries))
	l.entries = append(l.entries, entry{
		key:       key,
		place:     place,
		usage:     u,
		sizeBytes: sizeBytes,
		logSize:   float32(math.Log(float64(max(sizeBytes, 1)))),
	})
	l.siblings.mark(&l.entries[len(l.entries)-1], true)
	l.usedBytes += sizeBytes
	return &l.entries[len(l.entries)-1]
}

// Remove records that an object is no longer cached. Its counts are kept for a while.
func (l *Ledger) Remove(key Key) {
	l.lock()
	defer l.unlock()
	l.remove(key)
}

func (l *Ledger) remove(key Key) {
	l.setPinned(key, false)
	slot, ok := l.slots[key]
	if !ok {
		return
	}
	e, last := &l.entries[slot], len(l.entries)-1
	l.touch(e)
	l.siblings.mark(e, false)
	l.putAbsent(key, e.usage)
	l.usedBytes -= e.sizeBytes
	*e = l.entries[last]
	l.slots[e.key] = slot
	l.entries = l.entries[:last]
	delete(l.slots, key)
}

// Credit adds to an object's utility the probability with which the policy
// would have served it: 1 where there was no choice. served says that it was
// served. The object need not be cached.
func (l *Ledger) Credit(key Key, probability float64, served bool, nowSec float64) {
	l.note(event{credits: true, key: key, probability: probability, served: served, atSec: nowSec})
}

func (l *Ledger) credit(key Key, probability float64, served bool, nowSec float64) {
	if slot, ok := l.slots[key]; ok {
		l.entries[slot].usage.credit(probability, served, nowSec)
		l.touch(&l.entries[slot])
		return
	}
	if u, ok := l.absent[0][key]; ok {
		u.credit(probability, served, nowSec)
		l.absent[0][key] = u
		return
	}
	u := l.takeAbsent(key)
	u.credit(probability, served, nowSec)
	l.putAbsent(key, u)
}

func (u *usage) credit(probability float64, served bool, nowSec float64) {
	u.utility.add(probability, nowSec)
	if served {
		u.lastUsedSec = nowSec
		u.requests = max(u.requests, u.requests+1)
	}
}

// Protect keeps a cached object from being a victim while anything else can be, or ends that. It holds when the object
// is replaced, but is not saved. The server protects prefetched episodes; an operator uses [Ledger.Pin].
func (l *Ledger) Protect(key Key, protected bool) {
	l.lock()
	defer l.unlock()
	if slot, ok := l.slots[key]; ok {
		l.entries[slot].protected = protected
	}
}

// Utility returns a cached object's aged sum of credits, and whether it is cached.
func (l *Ledger) Utility(key Key, nowSec float64) (float64, bool) {
	l.lock()
	defer l.unlock()
	slot, ok := l.slots[key]
	if !ok {
		return 0, false
	}
	return l.entries[slot].usage.utility.at(nowSec), true
}

// UsedBytes returns the total size of the cached objects.
func (l *Ledger) UsedBytes() int64 {
	l.lock()
	defer l.unlock()
	return l.usedBytes
}

func (l *Ledger) takeAbsent(key Key) usage {
	for _, generation := range l.absent {
		if u, ok := generation[key]; ok {
			delete(generation, key)
			return u
		}
	}
	return usage{}
}

func (l *Ledger) putAbsent(key Key, u usage) {
	if len(l.absent[0]) >= maxAbsent {
		clear(l.absent[1])
		l.absent[0], l.absent[1] = l.absent[1], l.absent[0]
	}
	l.absent[0][key] = u
}

func (l *Ledger) start(nowSec float64) {
	if math.IsNaN(l.startSec) {
		l.startSec = nowSec
	}
}
