package cachepolicy

import "github.com/nearhit/nearhit/internal/base/striped"

// An event is what a request tells the ledger: where its viewer is, if place has a title, and what it is a use of.
type event struct {
	viewer                 uint64
	place                  Place
	key                    Key
	probability, atSec     float64
	first, credits, served bool
}

// maxQueued bounds a stripe of the queue. The request that fills it applies it.
const maxQueued = 8192

func (l *Ledger) note(e event) {
	if l.queue != nil && !e.first && l.enqueue(&e) {
		return
	}
	l.lock()
	defer l.unlock()
	l.apply(&e)
}

func (l *Ledger) enqueue(e *event) bool {
	lock := l.queue.LockAny
	if e.viewer != 0 { // its steps must stay in order
		lock = func() *striped.Stripe[[]event] { return l.queue.Lock(e.viewer) }
	}
	stripe := lock()
	defer stripe.Unlock()
	if len(stripe.Value) == maxQueued {
		return false
	}
	stripe.Value = append(stripe.Value, *e)
	if !l.queued.Load() {
		l.queued.Store(true)
	}
	return true
}

func (l *Ledger) apply(e *event) {
	l.watch(e.viewer, e.place, e.first, e.atSec)
	if e.credits {
		l.credit(e.key, e.probability, e.served, e.atSec)
	}
}

// lock takes the lock, and applies what is queued.
func (l *Ledger) lock() {
	l.mu.Lock()
	if !l.queued.Load() {
		return
	}
	l.queued.Store(false)
	for i := range l.queue {
		stripe := l.queue.Lock(uint64(i))
		events := stripe.Value
		stripe.Value = l.spare
		stripe.Unlock()
		for j := range events {
			l.apply(&events[j])
		}
		l.spare = events[:0]
	}
}

// Settle brings a ledger with Config.Deferred up to date. Call it a few times a second.
func (l *Ledger) Settle() {
	l.lock()
	defer l.unlock()
}
