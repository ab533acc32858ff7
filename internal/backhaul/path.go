package backhaul

import (
	"context"
	"net"
	"syscall"
	"time"
)

// maxRangeConns is the number of requests to an origin from which objects are no longer split.
// Fetches that no viewer waits for stop at half of it.
const maxRangeConns = 96

// A Path is the way across the link to one origin.
type Path struct {
	link    *Link
	address string // host and port

	// These need the link's lock.
	meter        flowMeter
	roundTripSec float64 // of its newest connection, without a queue
	exchanges    int     // under way
	ampleMbps    float64 // as in the last Need that had it
	usedSec      float64 // when that was
}

// Adopt returns a new connection as one that the link drives. connecting is how long it took to make.
func (p *Path) Adopt(tcp net.Conn, connecting time.Duration) *Conn {
	c := &Conn{Conn: tcp, path: p}
	c.open, c.shut = context.WithCancel(context.Background())
	c.turnBytes.Store(leastTurnBytes)
	if socket, ok := tcp.(syscall.Conn); ok {
		c.socket, _ = socket.SyscallConn()
	}
	tripSec := connecting.Seconds()
	stats, measured := readStats(c.socket)
	if measured {
		tripSec = stats.leastTripSec
	}

	l := p.link
	l.mu.Lock()
	defer l.mu.Unlock()
	c.leastTripSec = l.leastTrips.GetOrAdd(tcp.RemoteAddr().String(), func() *float64 { return new(tripSec) })
	*c.leastTripSec = min(*c.leastTripSec, tripSec)
	p.roundTripSec = *c.leastTripSec
	if measured && !l.isResting(l.nowSec()) {
		l.round.noteRequest(tripSec - *c.leastTripSec)
	}
	return c
}

// Split returns how to fetch so many bytes for a transfer now.
func (p *Path) Split(t *Transfer, sizeBytes int64) Split {
	l, need := p.link, t.Need()
	l.mu.Lock()
	defer l.mu.Unlock()
	rivals := 0
	for class := range need.Class + 1 {
		rivals += l.transfers[class]
	}
	if t.exchanges > 0 {
		rivals = max(0, rivals-1)
	}
	conns := maxRangeConns
	if need.Class > Next {
		conns /= 2
	}
	return l.Estimate().Split(p.meter.flow(p.roundTripSec), sizeBytes, need, rivals, conns-p.exchanges+t.exchanges)
}
