package link

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// idleGrace is how long a connection must have been without a request before a newcomer may take its place.
const idleGrace = 2 * time.Second

// A Roster holds the open connections of all listeners, within a limit. It is safe for concurrent use.
type Roster struct {
	Limit int

	draining atomic.Bool
	open     sync.WaitGroup

	mu      sync.Mutex
	conns   map[*Conn]bool // false for one that has given up its place
	counted int
}

// admit reports false if there is no room.
func (r *Roster) admit(c *Conn, now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.draining.Load() || (r.counted >= r.Limit && !r.displaceIdle(now)) {
		return false
	}
	if r.conns == nil {
		r.conns = map[*Conn]bool{}
	}
	c.idleSinceNS.Store(now.UnixNano())
	r.conns[c] = true
	r.counted++
	r.open.Add(1)
	return true
}

// displaceIdle ends the connection that has been idle for longest, of a random sample. It needs the lock.
func (r *Roster) displaceIdle(now time.Time) bool {
	const sampleSize = 256
	var idlest *Conn
	earliestNS, seen := now.Add(-idleGrace).UnixNano(), 0
	for c, counted := range r.conns {
		if sinceNS := c.idleSinceNS.Load(); counted && sinceNS != 0 && sinceNS < earliestNS {
			idlest, earliestNS = c, sinceNS
		}
		seen++
		if seen == sampleSize {
			break
		}
	}
	if idlest == nil {
		return false
	}
	r.conns[idlest] = false
	r.counted--
	idlest.stopReading()
	return true
}

func (r *Roster) leave(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	counted, listed := r.conns[c]
	if counted {
		r.counted--
	}
	if listed {
		delete(r.conns, c)
		r.open.Done()
	}
}

// Count returns the number of open connections.
func (r *Roster) Count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counted
}

// Drain admits no more connections, and ends those that are idle. The channel is closed when all have been closed.
func (r *Roster) Drain() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.draining.Store(true)
	for c := range r.conns {
		if c.idleSinceNS.Load() != 0 {
			c.stopReading()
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
	for c := range r.conns {
		c.Abort()
	}
}

// Rest must be called after each response. It reports false if the connection is to be closed now.
func (c *Conn) Rest(now time.Time) bool {
	c.idleSinceNS.Store(now.UnixNano())
	return !c.roster.Draining()
}

// stopReading makes the wait for the next request end. A request that has just arrived still gets its response.
func (c *Conn) stopReading() {
	if tcp, ok := c.socket.Conn.(*net.TCPConn); ok {
		_ = tcp.CloseRead()
	} else {
		_ = c.socket.Close()
	}
}
