package link

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// PollInterval is how often [Tracker.Poll] should be called. It delays a receipt, but does not blur its time.
const PollInterval = 200 * time.Millisecond

// An awaited is a response that has been handed to the kernel, and ends at endBytes of the connection.
type awaited struct {
	receipt  front.Receipt
	endBytes int64
	sentAt   time.Time
}

// An ended is a response whose receipt has yet to be told.
type ended struct {
	receipt front.Receipt
	end     front.End
}

// settle runs step under the lock, and then, without that, tells the receipts of the responses that it has ended.
func (c *Conn) settle(step func()) {
	c.telling.Lock()
	defer c.telling.Unlock()
	c.ended = c.ended[:0]
	func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		step()
	}()
	defer clear(c.ended)
	for _, e := range c.ended {
		e.receipt.Delivered(e.end)
	}
}

// A mark is a moment from which the connection is busy until the awaited responses have
// been acknowledged. The kernel sums the time that it is busy, so the moment of
// each acknowledgement can be worked out later.
type mark struct {
	at    time.Time
	info  tcpInfo
	known bool // the kernel tells

	progressAt time.Time // when more was last acknowledged
}

// ackedAt returns when the byte at an offset was acknowledged. If later bytes have been too, they are taken to have
// come at the same rate.
func (m *mark) ackedAt(offsetBytes int64, later tcpInfo) time.Time {
	share := float64(max(0, offsetBytes-m.info.AckedBytes)) / float64(max(1, later.AckedBytes-m.info.AckedBytes))
	return m.at.Add(time.Duration(share * float64(later.Busy-m.info.Busy)))
}

// info needs the lock.
func (c *Conn) info() (tcpInfo, bool) {
	if c.socket.info == nil {
		return tcpInfo{}, false
	}
	return c.socket.info()
}

// Begin must be called for each request of HTTP/1. It ends the delivery before, and returns the round trip, or 0.
func (c *Conn) Begin(now time.Time) (roundTrip time.Duration) {
	c.MarkBusy()
	c.settle(func() { roundTrip = c.judge(now, true).RoundTrip })
	return roundTrip
}

// Resume must be called when sending goes on after a wait for something other than the viewer.
func (c *Conn) Resume() { c.Begin(time.Now()) }

// Await tells r when all that has been sent has arrived.
func (c *Conn) Await(r front.Receipt, now time.Time) { c.settle(func() { c.await(r, now) }) }

func (c *Conn) await(r front.Receipt, now time.Time) {
	if !c.mark.known || c.closed {
		// A write that had to wait for room ran at the viewer's pace. One that did not says nothing.
		const waited = 50 * time.Millisecond
		c.ended = append(c.ended, ended{r, front.End{At: now, Complete: true, Measured: now.Sub(c.mark.at) > waited}})
		return
	}
	c.awaited = append(c.awaited, awaited{r, c.socket.sentBytes.Load(), now})
	c.mark.progressAt = now
	if !c.listed {
		c.listed = true
		c.tracker.add(c)
	}
}

// Check ends the awaited deliveries that have arrived or failed. Any goroutine may call it.
func (c *Conn) Check(now time.Time) { c.settle(func() { c.check(now, false) }) }

func (c *Conn) check(now time.Time, force bool) {
	if len(c.awaited) > 0 {
		c.judge(now, force)
	}
}

// judge ends the deliveries that have arrived or failed or, if force is set, all. It moves the mark to now.
// It must be the first in its step to end any.
func (c *Conn) judge(now time.Time, force bool) tcpInfo {
	info, known := c.info()
	if info.AckedBytes > c.mark.info.AckedBytes {
		c.mark.progressAt = now
	}
	failed := !known || info.Closed || now.Sub(c.mark.progressAt) > c.socket.timeout
	for _, a := range c.awaited {
		end := front.End{At: now, Complete: !failed} // if it is forced, the next request is pipelined
		if known && info.AckedBytes >= a.endBytes {
			end = front.End{At: c.mark.ackedAt(a.endBytes, info), Complete: true, Measured: true}
		} else if !failed && !force {
			break
		}
		if end.At.Before(a.sentAt) {
			end.At = a.sentAt
		}
		c.ended = append(c.ended, ended{a.receipt, end})
	}
	c.awaited = slices.Delete(c.awaited, 0, len(c.ended))
	c.mark.at = now
	c.mark.info = info
	c.mark.known = known
	if c.closed && len(c.awaited) == 0 {
		_ = c.socket.Close()
	}
	return info
}

// A Tracker holds the connections that may be awaiting a delivery. Every hit adds to it, so it takes no lock. The zero
// value is ready.
type Tracker struct{ last atomic.Pointer[Conn] }

func (t *Tracker) add(c *Conn) {
	for c.nextListed = t.last.Load(); !t.last.CompareAndSwap(c.nextListed, c); {
		c.nextListed = t.last.Load()
	}
}

// Poll ends the deliveries that have arrived or failed or, if final is set, all.
func (t *Tracker) Poll(final bool) {
	for next := t.last.Swap(nil); next != nil; {
		c := next
		c.settle(func() {
			next, c.nextListed = c.nextListed, nil
			c.check(time.Now(), final) // it marks the time, which has moved on in a long list
			c.listed = len(c.awaited) > 0
			if c.listed {
				t.add(c)
			}
		})
	}
}
