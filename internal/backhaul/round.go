package backhaul

import (
	"cmp"
	"math"
	"slices"
	"sync"
)

// arrivals follows the bytes of all connections as they come.
type arrivals struct {
	mu      sync.Mutex
	since   arrived // the last round
	lastSec float64
	// A train is packets that come one right after another. Its bytes leave out the first, whose time is unknown.
	trainStartSec, trainBytes float64
}

// An arrived is what has come in one round.
type arrived struct {
	bytes     float64
	pauseSec  float64 // the longest
	trainRate float64 // as in Round
}

func (a *arrivals) note(sizeBytes int64, nowSec float64) {
	const trainGapSec, leastTrainSec, leastTrainBytes = 0.012, 0.02, 16 * packetBytes
	a.mu.Lock()
	defer a.mu.Unlock()
	a.since.bytes += float64(sizeBytes)
	a.since.pauseSec = max(a.since.pauseSec, nowSec-a.lastSec)
	a.trainBytes += float64(sizeBytes)
	isLongEnough := nowSec-a.trainStartSec >= leastTrainSec && a.trainBytes >= leastTrainBytes
	if hasEnded := nowSec-a.lastSec > trainGapSec; hasEnded || isLongEnough {
		if !hasEnded {
			a.since.trainRate = a.trainBytes / (nowSec - a.trainStartSec)
		}
		a.trainStartSec, a.trainBytes = nowSec, 0
	}
	a.lastSec = nowSec
}

// take returns what has come since the last call.
func (a *arrivals) take(nowSec float64) arrived {
	a.mu.Lock()
	defer a.mu.Unlock()
	taken := a.since
	taken.pauseSec = max(taken.pauseSec, nowSec-a.lastSec)
	a.since = arrived{}
	return taken
}

// A delaySample is one connection's delay, and the bytes that it has just received.
type delaySample struct{ delaySec, bytes float64 }

// A roundMeter gathers a Round from the connections' ticks.
//
// There are two measures of delay. A request's acknowledgement is exact, but comes only once for each request. The
// receiver's round trip is always at hand, but an origin that pauses between writes looks like a queue in it. So it is
// believed only while bytes arrive without a pause, and while the requests agree.
type roundMeter struct {
	startSec        float64
	packets, losses float64
	held            bool
	// These are sums over time.
	flowSec, youngFlowSec float64

	receiverDelays, requestDelays []float64
	// These outlast the round.
	lastReceiverSec, lastDelaySec float64
	disagreement                  fadingRatio
}

// noteTick takes the delays of the connections that have received bytes, and keeps that of the median byte.
func (m *roundMeter) noteTick(samples []delaySample) {
	slices.SortFunc(samples, func(a, b delaySample) int { return cmp.Compare(a.delaySec, b.delaySec) })
	half := 0.0
	for _, s := range samples {
		half += s.bytes / 2
	}
	m.lastReceiverSec = 0
	for _, s := range samples {
		half -= s.bytes
		if half <= 0 {
			m.lastReceiverSec = max(0, s.delaySec)
			m.receiverDelays = append(m.receiverDelays, m.lastReceiverSec)
			return
		}
	}
}

// noteRequest takes the delay with which a request or a handshake was acknowledged.
func (m *roundMeter) noteRequest(delaySec float64) {
	const memoryRequests, noticeableSec = 10, 0.01
	m.requestDelays = append(m.requestDelays, max(0, delaySec))
	switch {
	case m.lastReceiverSec < noticeableSec:
	case delaySec < m.lastReceiverSec/4:
		m.disagreement.add(1, 1, memoryRequests)
	default:
		m.disagreement.add(0, 1, memoryRequests)
	}
}

// finish returns the round that ends now, and begins the next.
func (m *roundMeter) finish(a arrived, roundTripSec, nowSec float64) Round {
	// At 200 kbit/s, this is the time from one packet to the next.
	const longestPauseSec = 0.06
	r := Round{
		Sec: nowSec - m.startSec, Bytes: a.bytes, TrainRate: a.trainRate, RoundTripSec: roundTripSec,
		Held: m.held, Packets: m.packets, Losses: m.losses,
	}
	if a.pauseSec < longestPauseSec && m.youngFlowSec < m.flowSec/2 {
		r.SteadyFlows = math.Round(m.flowSec/r.Sec*100) / 100
	}
	receiverSec, hasReceiver := median(m.receiverDelays)
	requestSec, hasRequest := median(m.requestDelays)
	switch {
	case hasReceiver && m.disagreement.value() < 0.5 && a.pauseSec < min(longestPauseSec, (roundTripSec+receiverSec)/2):
		r.DelaySec, r.HasDelay = receiverSec, true
		r.LeastDelaySec, r.Unbroken = slices.Min(m.receiverDelays), true
	case hasRequest:
		r.DelaySec, r.HasDelay = requestSec, true
	case hasReceiver && receiverSec < m.lastDelaySec: // it never errs on the low side
		r.DelaySec, r.HasDelay = receiverSec, true
	}
	if r.HasDelay {
		m.lastDelaySec = r.DelaySec
	}
	*m = roundMeter{
		startSec: nowSec, receiverDelays: m.receiverDelays[:0], requestDelays: m.requestDelays[:0],
		lastReceiverSec: m.lastReceiverSec, lastDelaySec: m.lastDelaySec, disagreement: m.disagreement,
	}
	return r
}

// median sorts the values, and reports false if there are none.
func median(values []float64) (float64, bool) {
	if len(values) == 0 {
		return 0, false
	}
	slices.Sort(values)
	return values[len(values)/2], true
}
