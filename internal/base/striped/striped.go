// Package striped spreads what every request writes over several locks, so that requests on different cores do not wait
// for each other.
package striped

import (
	"math/rand/v2"
	"runtime"
	"sync"
)

// A Stripe is one lock, and what it guards.
type Stripe[T any] struct {
	sync.Mutex
	Value T
	_     [64]byte // keeps the next stripe off this line of the processor's cache
}

// A Set is the stripes of one thing. Whoever reads the whole goes through all of them.
type Set[T any] []Stripe[T]

// New returns enough stripes for this machine's cores.
func New[T any]() Set[T] {
	const perCore = 4
	return make(Set[T], 1+perCore*(runtime.GOMAXPROCS(0)-1))
}

// Lock locks and returns the stripe for a key. What is written under one key stays in order.
func (s Set[T]) Lock(key uint64) *Stripe[T] {
	stripe := &s[key%uint64(len(s))]
	stripe.Lock()
	return stripe
}

// LockAny locks and returns some stripe, and a free one if it finds that soon.
func (s Set[T]) LockAny() *Stripe[T] {
	const attempts = 3
	for range attempts {
		if stripe := &s[rand.IntN(len(s))]; stripe.TryLock() {
			return stripe
		}
	}
	return s.Lock(rand.Uint64())
}
