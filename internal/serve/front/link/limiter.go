package link

import (
	"sync"
	"sync/atomic"
	"time"
)

// idleGrace is how long a connection must have been without a request before a newcomer may take its place.
const idleGrace = 2 * time.Second

// firstGrace is for a new connection's request to arrive while draining. Clients repeat a request only if its
// connection had been used before.
const firstGrace = time.Second

// A LimitedConn is a connection of any protocol, as a ConnLimiter needs it. Neither method may block.
type LimitedConn interface {
	// Dismiss ends a connection that is idle. What has been sent on it still arrives.
	Dismiss()
	// Abort ends it at once, in a way that a viewer cannot take for the end of a body.
	Abort()
}

// A Slot is one connection's place in a ConnLimiter.
type Slot struct {
	limiter     *ConnLimiter
	conn        LimitedConn
	idleSinceNS atomic.Int64 // 0 while a request is being answered
	used, left  atomic.Bool
}

// A ConnLimiter holds the open connections of all listeners, within a limit. It is safe for concurrent use.
type ConnLimiter struct {
	draining atomic.Bool
	open     sync.WaitGroup

	mu             sync.Mutex
	slots          map[*Slot]bool // false for one that has given up its place
	counted, limit int
}

// SetLimit closes no connection that is open already.
func (r *ConnLimiter) SetLimit(connections int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.limit = connections
}

// Admit reports false if there is no room. Otherwise [Slot.Release] must follow.
func (r *ConnLimiter) Admit(s *Slot, o LimitedConn, now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.draining.Load() || (r.counted >= r.limit && !r.displaceIdle(now)) {
		return false
	}
	if r.slots == nil {
		r.slots = map[*Slot]bool{}
	}
	s.limiter, s.conn = r, o
	s.idleSinceNS.Store(now.UnixNano())
	r.slots[s] = true
	r.counted++
	r.open.Add(1)
	return true
}

// displaceIdle ends the connection that has been idle for longest, of a random sample. It needs the lock.
func (r *ConnLimiter) displaceIdle(now time.Time) bool {
	const sampleSize = 256
	var idlest *Slot
	earliestNS, seen := now.Add(-idleGrace).UnixNano(), 0
	for s, counted := range r.slots {
		if sinceNS := s.idleSinceNS.Load(); counted && sinceNS != 0 && sinceNS < earliestNS {
			idlest, earliestNS = s, sinceNS
		}
		seen++
		if seen == sampleSize {
			break
		}
	}
	if idlest == nil {
		return false
	}
	r.slots[idlest] = false
	r.counted--
	idlest.conn.Dismiss()
	return true
}

// Count returns the number of open connections.
func (r *ConnLimiter) Count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counted
}

// Drain admits no more connections, and ends those that are idle. The channel is closed when all have left.
func (r *ConnLimiter) Drain() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.draining.Store(true)
	for s := range r.slots {
		if sinceNS := s.idleSinceNS.Load(); !s.used.Load() && time.Since(time.Unix(0, sinceNS)) < firstGrace {
			s.WhenIdle(firstGrace, s.conn.Dismiss)
		} else if sinceNS != 0 {
			s.conn.Dismiss()
		}
	}
	drained := make(chan struct{})
	go func() {
		r.open.Wait()
		close(drained)
	}()
	return drained
}

// Draining reports whether Drain has been called.
func (r *ConnLimiter) Draining() bool { return r.draining.Load() }

// AbortAll cuts every connection off.
func (r *ConnLimiter) AbortAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for s := range r.slots {
		s.conn.Abort()
	}
}

// MarkBusy keeps the connection from being closed to make room for a new one, until MarkIdle.
func (s *Slot) MarkBusy() { s.idleSinceNS.Store(0) }

// MarkIdle must be called when no request is being answered any more. It reports false if the connection is to be
// closed now.
func (s *Slot) MarkIdle(now time.Time) bool {
	s.used.Store(true)
	s.idleSinceNS.Store(now.UnixNano())
	return !s.limiter.Draining()
}

// Release gives the slot up. No handler of its connection may be running.
func (s *Slot) Release() {
	s.left.Store(true)
	r := s.limiter
	r.mu.Lock()
	defer r.mu.Unlock()
	counted, listed := r.slots[s]
	if counted {
		r.counted--
	}
	if listed {
		delete(r.slots, s)
		r.open.Done()
	}
}

// WhenIdle calls do once the connection is found idle, and has been for the grace. It does not wait, and gives up when
// the slot is released.
func (s *Slot) WhenIdle(grace time.Duration, do func()) {
	time.AfterFunc(grace, func() {
		if sinceNS := s.idleSinceNS.Load(); sinceNS != 0 && time.Since(time.Unix(0, sinceNS)) >= grace {
			do()
		} else if !s.left.Load() {
			s.WhenIdle(grace, do)
		}
	})
}
