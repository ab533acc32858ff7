package link

import (
	"sync"
	"sync/atomic"
	"time"
)

// idleGrace is how long a connection must have been without a request before a newcomer may take its place.
const idleGrace = 2 * time.Second

// firstGrace is for a new connection's request to arrive while draining. Clients repeat a request only if its connection had been used before.
const firstGrace = time.Second

// An Occupant is a connection of any protocol, as a Roster needs it. Neither method may block.
type Occupant interface {
	// Dismiss ends a connection that is idle. What has been sent on it still arrives.
	Dismiss()
	// Abort ends it at once, in a way that a viewer cannot take for the end of a body.
	Abort()
}

// A Seat is one connection's place in a Roster.
type Seat struct {
	roster      *Roster
	occupant    Occupant
	idleSinceNS atomic.Int64 // 0 while a request is being answered
	used, left  atomic.Bool
}

// A Roster holds the open connections of all listeners, within a limit. It is safe for concurrent use.
type Roster struct {
	draining atomic.Bool
	open     sync.WaitGroup

	mu             sync.Mutex
	seats          map[*Seat]bool // false for one that has given up its place
	counted, limit int
}

// SetLimit closes no connection that is open already.
func (r *Roster) SetLimit(connections int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.limit = connections
}

// Admit reports false if there is no room. Otherwise [Seat.Leave] must follow.
func (r *Roster) Admit(s *Seat, o Occupant, now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.draining.Load() || (r.counted >= r.limit && !r.displaceIdle(now)) {
		return false
	}
	if r.seats == nil {
		r.seats = map[*Seat]bool{}
	}
	s.roster, s.occupant = r, o
	s.idleSinceNS.Store(now.UnixNano())
	r.seats[s] = true
	r.counted++
	r.open.Add(1)
	return true
}

// displaceIdle ends the connection that has been idle for longest, of a random sample. It needs the lock.
func (r *Roster) displaceIdle(now time.Time) bool {
	const sampleSize = 256
	var idlest *Seat
	earliestNS, seen := now.Add(-idleGrace).UnixNano(), 0
	for s, counted := range r.seats {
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
	r.seats[idlest] = false
	r.counted--
	idlest.occupant.Dismiss()
	return true
}

// Count returns the number of open connections.
func (r *Roster) Count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counted
}

// Drain admits no more connections, and ends those that are idle. The channel is closed when all have left.
func (r *Roster) Drain() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.draining.Store(true)
	for s := range r.seats {
		if sinceNS := s.idleSinceNS.Load(); !s.used.Load() && time.Since(time.Unix(0, sinceNS)) < firstGrace {
			s.WhenIdle(firstGrace, s.occupant.Dismiss)
		} else if sinceNS != 0 {
			s.occupant.Dismiss()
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
func (r *Roster) Draining() bool { return r.draining.Load() }

// AbortAll cuts every connection off.
func (r *Roster) AbortAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for s := range r.seats {
		s.occupant.Abort()
	}
}

// Work keeps the seat from newcomers until Rest.
func (s *Seat) Work() { s.idleSinceNS.Store(0) }

// Rest must be called when no request is being answered any more. It reports false if the connection is to be closed now.
func (s *Seat) Rest(now time.Time) bool {
	s.used.Store(true)
	s.idleSinceNS.Store(now.UnixNano())
	return !s.roster.Draining()
}

// Leave gives the seat up. No handler of its connection may be running.
func (s *Seat) Leave() {
	s.left.Store(true)
	r := s.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	counted, listed := r.seats[s]
	if counted {
		r.counted--
	}
	if listed {
		delete(r.seats, s)
		r.open.Done()
	}
}

// WhenIdle calls do once the connection is found idle, and has been for the grace. It does not wait, and gives up when the seat is left.
func (s *Seat) WhenIdle(grace time.Duration, do func()) {
	time.AfterFunc(grace, func() {
		if sinceNS := s.idleSinceNS.Load(); sinceNS != 0 && time.Since(time.Unix(0, sinceNS)) >= grace {
			do()
		} else if !s.left.Load() {
			s.WhenIdle(grace, do)
		}
	})
}
