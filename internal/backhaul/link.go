package backhaul

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/nearhit/nearhit/internal/base/lru"
)

const (
	maxAddresses = 1024
	// Under a cap, a connection reads at least this much in its turn.
	leastTurnBytes = 1 << 10
	// An origin that is nearer than this is on the site's own network, or behind a proxy there.
	localTripSec = 0.002
	// After the last exchange the link goes on ticking, more slowly, until its estimate has come to rest.
	lingerSec, restingTickSec = 5 * BusyMemorySec, 0.5
)

// A Link drives all connections to the origins. It is safe for concurrent use.
//
// While any connection is in use it ticks: it reads their progress, tells its Estimator, and shares the budget out as
// their windows.
type Link struct {
	startedAt time.Time
	estimate  atomic.Pointer[Estimate]
	limiter   atomic.Pointer[rate.Limiter] // nil without a cap
	arrivals  arrivals

	mu         sync.Mutex
	paths      *lru.Table[string, *Path]    // by host and port
	leastTrips *lru.Table[string, *float64] // by address, because one host name may stand for several places
	active     []*Conn
	transfers  [Idle + 1]int // under way, by class
	estimator  Estimator
	round      roundMeter
	timer      *time.Timer // nil until the first exchange

	// These say when it last ticked, had an exchange, had one with an origin that is not local, and timed a request.
	tickedSec, activeSec, remoteSec, timedSec float64
	roundTripSec                              float64 // of the farthest origin in use
}

// NewLink returns a link of which nothing is known.
func NewLink() *Link {
	l := &Link{
		startedAt:  time.Now().Add(-time.Second), // so that 0 is long ago
		paths:      lru.New[string, *Path](maxAddresses, nil),
		leastTrips: lru.New[string, *float64](maxAddresses, nil),
	}
	l.estimate.Store(&Estimate{})
	return l
}

func (l *Link) nowSec() float64 { return time.Since(l.startedAt).Seconds() }

// SetLimits is as [Estimator.SetLimits]. The cap holds for all connections together.
func (l *Link) SetLimits(statedMbps, capMbps float64) {
	const burstSec, leastBurstBytes = 0.05, 4 << 10
	l.mu.Lock()
	defer l.mu.Unlock()
	l.estimator.SetLimits(statedMbps, capMbps)
	l.estimate.Store(new(l.estimator.Estimate()))
	capRate := capMbps * bytesPerMbit
	if old := l.limiter.Load(); capMbps == 0 {
		l.limiter.Store(nil)
	} else if old == nil || old.Limit() != rate.Limit(capRate) {
		l.limiter.Store(rate.NewLimiter(rate.Limit(capRate), max(leastBurstBytes, int(min(capRate*burstSec, 1<<30)))))
	}
}

// Estimate returns what is known of the link. It takes no lock.
func (l *Link) Estimate() Estimate { return *l.estimate.Load() }

// Path returns the way to the origin at a host and port.
func (l *Link) Path(address string) *Path {
	return l.paths.GetOrAdd(address, func() *Path { return &Path{link: l, address: address} })
}

// isTimingDue spares a busy edge the system calls of timing every request.
func (l *Link) isTimingDue(nowSec float64) bool {
	const everySec = 0.01
	if nowSec-l.timedSec < everySec {
		return false
	}
	l.timedSec = nowSec
	return true
}

func (l *Link) activate(c *Conn) {
	x := &c.exchange
	x.index = len(l.active)
	l.active = append(l.active, c)
	c.path.exchanges++
	if ampleMbps := x.transfer.Need().AmpleMbps; ampleMbps > 0 {
		c.path.ampleMbps, c.path.usedSec = ampleMbps, x.askedSec
	}
	x.transfer.exchanges++
	if x.transfer.exchanges == 1 {
		l.transfers[x.transfer.Need().Class]++ // until the next tick counts them anew
	}
	if l.isResting(x.askedSec) {
		l.tickedSec = x.askedSec
		l.finishRound(x.askedSec)
		if l.timer == nil {
			l.timer = time.AfterFunc(seconds(l.tickSec()), l.tick)
		}
		l.timer.Reset(seconds(l.tickSec()))
	}
	l.activeSec = x.askedSec
	if *c.leastTripSec >= localTripSec {
		l.remoteSec = x.askedSec
	}
}

// isResting reports whether no connection has been in use for a while.
func (l *Link) isResting(nowSec float64) bool { return nowSec-l.activeSec > restingTickSec }

// bypasses reports whether a connection goes to an origin on the site's own network, while others cross the link.
// Its rate would pass for the link's, and it must not be held to the link's budget.
func (l *Link) bypasses(c *Conn, nowSec float64) bool {
	const rememberedSec = 3600
	return *c.leastTripSec < localTripSec && l.remoteSec > 0 && nowSec-l.remoteSec < rememberedSec
}

func (l *Link) deactivate(c *Conn) {
	x, last := &c.exchange, l.active[len(l.active)-1]
	last.exchange.index = x.index
	l.active[x.index] = last
	l.active = l.active[:len(l.active)-1]
	c.path.exchanges--
	x.transfer.exchanges--
	if x.transfer.exchanges == 0 {
		class := x.transfer.Need().Class
		l.transfers[class] = max(0, l.transfers[class]-1)
	}
	x.transfer = nil
}

// tickSec is short enough to follow a window that doubles in a round trip.
func (l *Link) tickSec() float64 { return min(max(l.roundTripSec/5, 0.01), 0.05) }

func (l *Link) tick() {
	l.mu.Lock()
	defer l.mu.Unlock()
	nowSec := l.nowSec()
	l.poll(nowSec)
	l.tickedSec = nowSec
	if nowSec-l.round.startSec >= max(0.1, l.roundTripSec/3) {
		l.finishRound(nowSec)
	}
	l.shareOut(nowSec)
	if len(l.active) > 0 {
		l.activeSec = nowSec
	}
	switch {
	case !l.isResting(nowSec):
		l.timer.Reset(seconds(l.tickSec()))
	case nowSec-l.activeSec < lingerSec:
		l.timer.Reset(seconds(restingTickSec))
	}
}

// poll adds what the connections have done since the last tick to the round.
func (l *Link) poll(nowSec float64) {
	const slowStartTrips = 3
	passedSec, estimate := nowSec-l.tickedSec, l.Estimate()
	var samples []delaySample
	for _, c := range l.active {
		x := &c.exchange
		tripSec := *c.leastTripSec + estimate.QueueSec
		if newBytes := c.poll(tripSec, nowSec); newBytes > 0 && c.stats.receiveTripSec > 0 {
			samples = append(samples, delaySample{c.stats.receiveTripSec - *c.leastTripSec, float64(newBytes)})
		}
		if x.answeredSec == 0 || c.demandBytes(tripSec, nowSec) == 0 {
			continue
		}
		l.round.flowSec += passedSec
		if nowSec-x.answeredSec < slowStartTrips*tripSec {
			l.round.youngFlowSec += passedSec
		}
		if l.estimator.fills(l.estimator.carriedRate()) || estimate.Shared || x.claim.Grant < x.claim.Demand/2 {
			x.fullSec += passedSec
		}
	}
	l.round.noteTick(samples)
}

func (l *Link) finishRound(nowSec float64) {
	if len(l.active) > 0 {
		l.roundTripSec = 0
	}
	for _, c := range l.active {
		l.roundTripSec = max(l.roundTripSec, *c.leastTripSec)
	}
	r := l.round.finish(l.arrivals.take(nowSec), l.roundTripSec, nowSec)
	l.estimator.Observe(r)
	l.estimate.Store(new(l.estimator.Estimate()))
}

// shareOut gives each connection its window.
func (l *Link) shareOut(nowSec float64) {
	budget, now := l.estimator.Budget(), l.startedAt.Add(seconds(nowSec))
	claims := make([]*Claim, 0, len(l.active))
	var transfers [Idle + 1]float64
	for _, c := range l.active {
		x := &c.exchange
		need := x.transfer.Need()
		transfers[need.Class] += 1 / float64(x.transfer.exchanges)
		tripSec := *c.leastTripSec + budget.QueueSec
		x.claim = Claim{
			Class:  need.Class,
			Weight: Weight(need.Due.Sub(now).Seconds()) / float64(x.transfer.exchanges),
			Demand: c.demandBytes(tripSec, nowSec) / tripSec,
		}
		if budget.Admits(need.Class) {
			claims = append(claims, &x.claim)
		}
	}
	for class, count := range transfers {
		l.transfers[class] = int(math.Round(count))
	}
	left := Share(budget.Rate, claims)
	for _, c := range l.active {
		l.apply(c, budget, left/float64(len(claims)))
	}
}

// apply sets a connection's window from its grant, and from its part of what nobody has claimed.
func (l *Link) apply(c *Conn, budget Budget, unclaimed float64) {
	claim, tripSec := &c.exchange.claim, *c.leastTripSec+budget.QueueSec
	grant := claim.Grant
	if budget.Admits(claim.Class) {
		grant += unclaimed
		l.round.held = l.round.held || grant < claim.Demand*0.99
	}
	if claim.Class > Next && grant < claim.Demand/2 && *c.leastTripSec > localTripSec {
		c.exchange.transfer.hasYielded.Store(true)
	}
	windowBytes := grant * tripSec
	if remainingBytes := c.remainingBytes(); windowBytes >= 0.99*remainingBytes || claim.Demand == 0 {
		// A window cannot be taken back, so the next response on this connection begins with what this one ends with.
		windowBytes = max(min(remainingBytes, windowBytes), initialWindowBytes, budget.Rate*tripSec/16)
	}
	c.setWindow(windowBytes)
	if limiter := l.limiter.Load(); limiter != nil {
		c.turnBytes.Store(int64(max(leastTurnBytes, float64(limiter.Burst())*min(1, grant/budget.Rate))))
	}
}
