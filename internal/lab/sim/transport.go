package sim

import (
	"math"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// This file models TCP on a real link, and the edge's way of driving it. Each fetch has a rate that its connections
// cannot exceed, which follows from slow start and loss. The edge splits fetches and shares the link out by the
// server's own code.

const (
	packetBytes        = 1448
	initialWindowBytes = 10 * packetBytes
	bytesPerMbit       = 1e6 / 8
	// payloadShare is what the headers of TCP, IP and Ethernet leave of a link's rate.
	payloadShare = packetBytes / 1514.0
	// A sender that fills a queue keeps it about this full, between one loss and the next.
	queueShare = 0.85
	// queueGrowth is how many seconds of queue the senders add in each second for which the link is full.
	queueGrowth = 0.25
)

// flowOf returns how one connection behaves at a round trip.
func (l *link) flowOf(roundTripSec float64) backhaul.Flow {
	flow := backhaul.Flow{
		RoundTripSec: roundTripSec,
		WaitSec:      roundTripSec + l.world.OriginDelaySec,
		LossShare:    l.world.LossShare,
	}
	if limit := l.world.OriginLimitMbps; limit > 0 {
		flow.SecPerByte = 1 / (limit * bytesPerMbit)
	}
	return flow
}

// waitSec returns how long a fetch that begins now waits for its first byte.
func (l *link) waitSec(nowSec float64) float64 {
	if !l.world.IsReal() {
		return l.world.OriginDelaySec
	}
	return l.flowOf(l.world.RoundTripSec + l.queueAt(nowSec)).WaitSec
}

// queueAt returns the delay at the bottleneck.
func (l *link) queueAt(nowSec float64) float64 {
	if l.world.HasDownload(nowSec) {
		return queueShare * l.world.QueueSec
	}
	mostSec := queueShare * l.world.QueueSec
	if l.driven {
		mostSec = min(mostSec, backhaul.TargetQueueSec(l.world.RoundTripSec))
	}
	passedSec := nowSec - l.clockSec
	if l.isFull() {
		return min(mostSec, l.queueSec+queueGrowth*passedSec)
	}
	return max(0, l.queueSec-(1-l.carriedMbps/l.capacityMbps)*passedSec)
}

// A restingConn is a kept connection that is not in use.
type restingConn struct{ windowBytes, sinceSec float64 }

// takeWindow returns the window with which the origin begins a response on the connection that was used last.
// It halves the window for each retransmission timeout that the connection has rested (RFC 2861).
func (l *link) takeWindow(roundTripSec float64) (windowBytes float64) {
	const leastTimeoutSec = 0.2
	if len(l.resting) == 0 {
		return initialWindowBytes
	}
	last := l.resting[len(l.resting)-1]
	l.resting = l.resting[:len(l.resting)-1]
	halvings := math.Floor((l.clockSec - last.sinceSec) / (roundTripSec + leastTimeoutSec))
	return max(initialWindowBytes, last.windowBytes*math.Exp2(-halvings))
}

// connect works out the most that the connections of a flow can carry, once its first byte has come.
func (l *link) connect(f *flow) {
	const leastSec = 1e-3
	model := l.flowOf(l.world.RoundTripSec + l.queueSec)
	split := l.split(f.fetch, model)
	sizeBytes := float64(f.fetch.sizeBytes)
	rangeBytes, tripSec := float64(split.RangeBytes), model.RoundTripSec
	windowBytes := float64(initialWindowBytes)
	if split.AtOnce == 1 {
		windowBytes = l.takeWindow(tripSec)
	}
	f.windowBytes = max(windowBytes, (windowBytes+rangeBytes)/2)

	// The window doubles in each round trip, until loss or the origin limits it.
	slowStartSec := tripSec * max(0, math.Log2(rangeBytes/windowBytes+1)-1)
	limitedSec := rangeBytes * max(model.SecPerByte, 1/(model.LossLimitMbps()*bytesPerMbit))
	rangeSec := max(slowStartSec, limitedSec-tripSec)
	waves := max(1, sizeBytes/rangeBytes/float64(split.AtOnce))
	// An object is as late as its unluckiest range, which has to repair a loss near its end.
	lateSec := tripSec * math.Log1p(float64(split.AtOnce-1)*min(1, l.world.LossShare*rangeBytes/packetBytes))
	flowSec := waves*rangeSec + (waves-1)*model.WaitSec + lateSec
	f.limitMbps = megabits(f.fetch.sizeBytes) / max(flowSec*l.luck(sizeBytes), leastSec)
}

// luck returns a factor around 1 for the time of a fetch. The more losses it can expect, the more they even out.
func (l *link) luck(sizeBytes float64) float64 {
	losses := l.world.LossShare * sizeBytes / packetBytes
	deviation := 0.6 * math.Sqrt(losses) / (1 + losses)
	return math.Exp(deviation * l.rng.NormFloat64())
}

func (l *link) split(f *fetch, model backhaul.Flow) backhaul.Split {
	if !l.driven {
		return backhaul.Split{AtOnce: 1, RangeBytes: f.sizeBytes}
	}
	rivals := 0
	for other := range l.fetches {
		if other != f && other.need().Class <= f.need().Class {
			rivals++
		}
	}
	return l.estimate().Split(model, f.sizeBytes, f.need(), rivals, backhaul.MaxRanges)
}

// rest keeps the connection of a flow that has ended.
func (l *link) rest(f *flow) {
	const mostResting = 64
	tripBytes := f.mbps * bytesPerMbit * (l.world.RoundTripSec + l.queueSec)
	if l.world.HasDownload(l.clockSec) {
		tripBytes /= 3 // the download overflows the queue, and the losses cut the window
	}
	l.resting = append(l.resting[max(0, len(l.resting)-mostResting):], restingConn{
		min(f.windowBytes, tripBytes), l.clockSec,
	})
}

// shareByNeed sets the flows' rates as the edge's windows do.
func (l *link) shareByNeed() {
	l.claims = l.claims[:0]
	for i := range l.flows {
		f := &l.flows[i]
		f.claim = backhaul.Claim{
			Class:  f.fetch.need().Class,
			Weight: backhaul.Weight(f.fetch.dueSec() - l.clockSec),
			Demand: f.limitMbps,
		}
		l.claims = append(l.claims, &f.claim)
	}
	backhaul.Share(l.capacityMbps, l.claims)
	for i := range l.flows {
		f := &l.flows[i]
		f.mbps = f.claim.Grant
		if f.claim.Class > backhaul.Next && f.mbps < min(f.limitMbps, l.capacityMbps/float64(len(l.flows)))/2 {
			f.fetch.hasYielded = true
		}
	}
}

// estimate returns what an edge would know of the link: its capacity as of when it was last full, or was found to carry
// more.
func (l *link) estimate() backhaul.Estimate {
	return backhaul.Estimate{
		CapacityMbps: l.knownMbps,
		CarriedMbps:  l.meanMbps,
		RoundTripSec: l.world.RoundTripSec,
		QueueSec:     l.queueSec,
		LossShare:    l.world.LossShare,
		BusyShare:    l.busyShare,
		Shared:       l.driven && l.world.HasDownload(l.clockSec),
	}
}
