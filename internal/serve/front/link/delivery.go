package link

import (
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// PollInterval is how often [Tracker.Poll] should be called. It delays a receipt, but does not blur its time.
const PollInterval = 200 * time.Millisecond

// A mark is a moment from which the connection is busy until the response has
// been acknowledged. The kernel sums the time that it is busy, so the moment of
// that acknowledgement can be worked out at any time later.
type mark struct {
	at    time.Time
	info  tcpInfo
	known bool // the kernel tells

	progressAt time.Time // when ackedBytes last rose
	ackedBytes int64
}

// info needs the lock.
func (c *Conn) info() (tcpInfo, bool) {
	if c.socket.info == nil {
		return tcpInfo{}, false
	}
	return c.socket.info()
}

// Begin must be called for each request. It ends the delivery before, and returns the round trip, or 0.
func (c *Conn) Begin(now time.Time) time.Duration {
	c.idleSinceNS.Store(0)
	c.mu.Lock()
	defer c.mu.Unlock()
	info, known := c.info()
	if c.awaited != nil {
		c.judge(info, known, now, true)
	}
	c.mark = mark{at: now, info: info, known: known}
	return info.RoundTrip
}

// Resume must be called when sending goes on after a wait for something other than the viewer.
func (c *Conn) Resume() { c.Begin(time.Now()) }

// Await tells r when all that has been sent has arrived.
func (c *Conn) Await(r front.Receipt, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.mark.known || c.closed {
		// A write that had to wait for room ran at the viewer's pace. One that did not says nothing.
		const waited = 50 * time.Millisecond
		r.Delivered(front.End{At: now, Complete: true, Measured: now.Sub(c.mark.at) > waited})
		return
	}
	c.awaited, c.endBytes, c.sentAt, c.mark.progressAt = r, c.socket.sentBytes.Load(), now, now
	if !c.listed {
		c.listed = true
		c.tracker.add(c)
	}
}

// Check ends the awaited delivery if it has arrived or failed. Any goroutine may call it.
func (c *Conn) Check(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.check(now, false)
}

func (c *Conn) check(now time.Time, force bool) {
	if c.awaited != nil {
		info, known := c.info()
		c.judge(info, known, now, force)
	}
}

func (c *Conn) judge(info tcpInfo, known bool, now time.Time, force bool) {
	if info.AckedBytes > c.mark.ackedBytes {
		c.mark.ackedBytes, c.mark.progressAt = info.AckedBytes, now
	}
	end := front.End{At: now}
	switch {
	case known && info.AckedBytes >= c.endBytes:
		if end = (front.End{At: c.mark.at.Add(info.Busy - c.mark.info.Busy), Complete: true, Measured: true}); end.At.Before(c.sentAt) {
			end.At = c.sentAt
		}
	case !known || info.Closed || now.Sub(c.mark.progressAt) > c.socket.timeout:
	case force:
		end.Complete = true // the next request is pipelined
	default:
		return
	}
	c.awaited.Delivered(end)
	c.awaited = nil
	if c.closed {
		_ = c.socket.Close()
	}
}

// A Tracker holds the connections that may be awaiting a delivery. The zero value is ready.
type Tracker struct {
	mu    sync.Mutex
	conns []*Conn
}

func (t *Tracker) add(c *Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.conns = append(t.conns, c)
}

// Poll ends the deliveries that have arrived or failed or, if final is set, all.
func (t *Tracker) Poll(now time.Time, final bool) {
	t.mu.Lock()
	conns := t.conns
	t.conns = nil
	t.mu.Unlock()
	for _, c := range conns {
		c.mu.Lock()
		c.check(now, final)
		if c.listed = c.awaited != nil; c.listed {
			t.add(c)
		}
		c.mu.Unlock()
	}
}
