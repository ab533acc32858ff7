package backhaul

import (
	"context"
	"math"
	"net"
	"sync/atomic"
	"syscall"
	"time"
)

// unclampedBytes is a window that limits nothing.
const unclampedBytes = 1 << 30

// A Conn is a connection across the link, beneath any TLS. It carries one exchange at a time: Begin, Answered, Expect
// and End.
type Conn struct {
	net.Conn
	path   *Path
	socket syscall.RawConn // nil unless it is TCP
	open   context.Context
	shut   context.CancelFunc

	bypasses      atomic.Bool // as Link.bypasses says
	receivedBytes atomic.Int64
	// earlyBytes have come out of order. They are counted when they arrive, and not when they can be read.
	earlyBytes atomic.Int64
	// turnBytes is how much it may read in one turn under a cap.
	turnBytes atomic.Int64

	// These are for the one who has the connection.
	sendWindowBytes float64 // the origin's, as the last response showed it
	restedAt        time.Time
	restTimeout     time.Duration

	// The rest needs the link's lock.
	leastTripSec *float64 // to its remote address
	stats        socketStats
	clamped      bool
	lossAtSec    float64
	exchange     exchange
}

// An exchange is one request and its response.
type exchange struct {
	transfer      *Transfer // nil while the connection is idle
	index         int       // among the link's active connections
	askedSec      float64
	answeredSec   float64     // 0 until the first byte
	beforeAsking  socketStats // zero unless this request is to be timed
	startBytes    int64       // received before it
	expectedBytes int64       // 0 if unknown
	fullSec       float64     // for how long the link has been its limit

	progress      []progress // over the last round trip
	arrivedSec    float64    // when bytes last came
	tripPeakBytes float64    // the most that a round trip has lately brought
	claim         Claim
}

type progress struct {
	atSec         float64
	receivedBytes int64
}

// Read counts what arrives. Under a cap, connections take turns, whose sizes follow their shares.
func (c *Conn) Read(p []byte) (int, error) {
	link := c.path.link
	limiter := link.limiter.Load()
	if limiter != nil {
		p = p[:min(len(p), int(c.turnBytes.Load()), limiter.Burst())]
	}
	n, err := c.Conn.Read(p)
	if n > 0 && !c.bypasses.Load() {
		c.receivedBytes.Add(int64(n))
		link.arrivals.note(c.uncounted(int64(n)), link.nowSec())
	}
	if limiter != nil {
		_ = limiter.WaitN(c.open, n) // it fails once the connection is closed, and so does the next read
	}
	return n, err
}

// uncounted returns how many of the bytes that have just been read are not among the early ones.
func (c *Conn) uncounted(sizeBytes int64) int64 {
	counted := min(sizeBytes, c.earlyBytes.Load())
	c.earlyBytes.Add(-counted)
	return sizeBytes - counted
}

// Close also ends a wait for the cap, and the exchange.
func (c *Conn) Close() error {
	c.shut()
	c.End(false)
	return c.Conn.Close()
}

// Begin is called before a request is sent. expectedBytes is the likely size of the response, or 0.
func (c *Conn) Begin(t *Transfer, expectedBytes int64) {
	link := c.path.link
	link.mu.Lock()
	defer link.mu.Unlock()
	if c.open.Err() != nil {
		return
	}
	nowSec, receivedBytes := link.nowSec(), c.receivedBytes.Load()
	bypasses := link.bypasses(c, nowSec)
	c.bypasses.Store(bypasses)
	if bypasses {
		c.setWindow(unclampedBytes)
		return
	}
	c.exchange = exchange{
		transfer: t, askedSec: nowSec, arrivedSec: nowSec, startBytes: receivedBytes, expectedBytes: expectedBytes,
		progress: append(c.exchange.progress[:0], progress{nowSec, receivedBytes}),
	}
	// On a new connection, the acknowledgements of the handshake would be mistaken for that of the request.
	if c.stats.packets > 0 && link.isTimingDue(nowSec) {
		c.exchange.beforeAsking, _ = readStats(c.socket)
	}
	link.activate(c)
}

// Answered is called when the first byte of the response has come.
func (c *Conn) Answered() {
	link, x := c.path.link, &c.exchange
	link.mu.Lock()
	defer link.mu.Unlock()
	if x.transfer == nil {
		return
	}
	x.answeredSec = link.nowSec()
	waitSec := x.answeredSec - x.askedSec
	c.path.meter.noteWait(max(0, waitSec-link.Estimate().QueueSec))
	if x.beforeAsking.sendTripSec > 0 || c.stats.packets == 0 {
		c.readStats(x.answeredSec)
	}
	if x.beforeAsking.sendTripSec > 0 {
		link.round.noteRequest(min(waitSec, lastSendTripSec(x.beforeAsking, c.stats)) - *c.leastTripSec)
	}
}

// Answering takes the place of Answered for an exchange that has begun only with its response.
func (c *Conn) Answering() {
	c.path.link.mu.Lock()
	defer c.path.link.mu.Unlock()
	c.exchange.answeredSec = c.exchange.askedSec
}

// Unclamp is for a connection that will have no exchanges, and is left to the kernel.
func (c *Conn) Unclamp() {
	c.path.link.mu.Lock()
	defer c.path.link.mu.Unlock()
	c.setWindow(unclampedBytes)
}

// Expect corrects the size of the response, once its header has told it. 0 is unknown.
func (c *Conn) Expect(sizeBytes int64) {
	c.path.link.mu.Lock()
	defer c.path.link.mu.Unlock()
	c.exchange.expectedBytes = sizeBytes
}

// End ends the exchange, if there is one. timed says that the origin had all of the response at hand,
// and that it was read to its end as fast as it came.
func (c *Conn) End(timed bool) {
	link, x := c.path.link, &c.exchange
	link.mu.Lock()
	defer link.mu.Unlock()
	if x.transfer == nil {
		return
	}
	sizeBytes := float64(c.receivedBytes.Load() - x.startBytes)
	if timed {
		c.rest(sizeBytes, x.tripPeakBytes)
	}
	if timed && sizeBytes > initialWindowBytes/2 {
		bodySec := link.nowSec() - x.answeredSec
		c.path.meter.noteBody(sizeBytes, bodySec, min(1, x.fullSec/max(bodySec, 1e-3)),
			*c.leastTripSec+link.Estimate().QueueSec)
	}
	link.deactivate(c)
}

// rest notes what a response has shown of the origin's window. One that fitted into the window shows nothing.
func (c *Conn) rest(sizeBytes, tripPeakBytes float64) {
	const leastTimeoutSec = 0.2
	c.sendWindowBytes = c.SendWindowBytes()
	if sizeBytes > c.sendWindowBytes {
		c.sendWindowBytes = tripPeakBytes
	}
	c.restedAt = time.Now()
	c.restTimeout = seconds(*c.leastTripSec + c.path.link.Estimate().QueueSec + leastTimeoutSec)
}

// SendWindowBytes returns about how much the origin would send in the first round trip of a response on an idle
// connection. A sender halves its window for each retransmission timeout that it rests, down to the initial one (RFC
// 2861).
func (c *Conn) SendWindowBytes() float64 {
	if c.restedAt.IsZero() {
		return initialWindowBytes
	}
	halvings := time.Since(c.restedAt) / c.restTimeout
	return max(min(c.sendWindowBytes, initialWindowBytes), c.sendWindowBytes*math.Exp2(-float64(halvings)))
}

// readStats brings c.stats up to date, and counts packets and losses for the round.
func (c *Conn) readStats(nowSec float64) {
	stats, ok := readStats(c.socket)
	if !ok {
		return
	}
	*c.leastTripSec = min(*c.leastTripSec, stats.leastTripSec)
	round := &c.path.link.round
	round.packets += float64(stats.packets - c.stats.packets)
	// After one loss, packets come out of order until it is repaired, which takes a little over a round trip.
	if stats.outOfOrder != c.stats.outOfOrder && nowSec-c.lossAtSec > rateTolerance*stats.receiveTripSec {
		c.lossAtSec = nowSec
		round.losses++
	}
	c.stats = stats
}

// poll notes the connection's progress, and returns the bytes that have come since the last call.
func (c *Conn) poll(tripSec, nowSec float64) (newBytes int64) {
	x, receivedBytes := &c.exchange, c.receivedBytes.Load()
	last := x.progress[len(x.progress)-1]
	newBytes = receivedBytes - last.receivedBytes
	if newBytes > 0 {
		x.arrivedSec = nowSec
	}
	if x.answeredSec > 0 && nowSec-x.arrivedSec < 1+3*tripSec {
		outOfOrder := c.stats.outOfOrder
		c.readStats(nowSec)
		if earlyBytes := int64(c.stats.outOfOrder-outOfOrder) * int64(c.stats.segmentBytes); earlyBytes > 0 {
			c.earlyBytes.Add(earlyBytes)
			c.path.link.arrivals.note(earlyBytes, nowSec)
		}
	}
	x.progress = append(x.progress, progress{nowSec, receivedBytes})
	for len(x.progress) > 2 && x.progress[1].atSec <= nowSec-tripSec {
		x.progress = x.progress[1:]
	}
	// Nothing is read while a loss is being repaired, so the peak is remembered for a few round trips.
	x.tripPeakBytes *= math.Exp((last.atSec - nowSec) / (3 * max(tripSec, nowSec-last.atSec, 1e-3)))
	first := x.progress[0]
	tripBytes := float64(receivedBytes-first.receivedBytes) * min(1, tripSec/max(nowSec-first.atSec, 1e-3))
	x.tripPeakBytes = max(x.tripPeakBytes, tripBytes)
	return newBytes
}

// demandBytes returns the most that could arrive in the next round trip. A sender at most doubles its window in that
// time.
func (c *Conn) demandBytes(tripSec, nowSec float64) float64 {
	x := &c.exchange
	if nowSec-x.arrivedSec > 1+3*tripSec {
		return 0 // the origin is holding the response back
	}
	return min(max(initialWindowBytes, 2*x.tripPeakBytes), c.remainingBytes())
}

func (c *Conn) remainingBytes() float64 {
	x := &c.exchange
	if x.expectedBytes == 0 {
		return math.Inf(1)
	}
	return float64(max(packetBytes, x.startBytes+x.expectedBytes-c.receivedBytes.Load()))
}

// setWindow never goes below two packets, so that the connection keeps moving.
func (c *Conn) setWindow(sizeBytes float64) {
	limits := sizeBytes < unclampedBytes
	if c.socket == nil || (!limits && !c.clamped) {
		return
	}
	c.clamped = limits
	window := int(min(max(sizeBytes, float64(2*max(c.stats.segmentBytes, packetBytes))), unclampedBytes))
	_ = c.socket.Control(func(fd uintptr) { clampWindow(fd, window) }) // it fails only on a closed socket
}

func seconds(sec float64) time.Duration { return time.Duration(sec * float64(time.Second)) }
