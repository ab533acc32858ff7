package backhaul

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

// A pipe is a link with one deep queue, whose senders double their windows on every round trip as far as the budget
// allows.
type pipe struct {
	Estimator
	mbps, roundTripSec float64
	// mostMbps is all that the senders have to send. otherQueueSec is the queue that a download holds.
	mostMbps, otherQueueSec float64

	windowBytes, queueSec, carriedMbps float64
}

func newPipe(mbps, roundTripSec float64) *pipe {
	return &pipe{mbps: mbps, roundTripSec: roundTripSec, mostMbps: math.Inf(1), windowBytes: initialWindowBytes}
}

// run returns the longest queue of that time, and the mean rate.
func (p *pipe) run(sec float64) (longestQueueSec, meanMbps float64) {
	const deepestSec = 2
	roundSec := max(0.1, p.roundTripSec/3)
	for passedSec := 0.0; passedSec < sec; passedSec += roundSec {
		budget, tripSec := p.Budget(), p.roundTripSec+p.queueSec
		allowedBytes := budget.Rate * (p.roundTripSec + budget.QueueSec)
		wantedBytes := min(2*p.windowBytes, p.mostMbps*bytesPerMbit*tripSec)
		// A change of the window takes a round trip.
		p.windowBytes += (max(2*packetBytes, min(wantedBytes, allowedBytes)) - p.windowBytes) * min(1, roundSec/tripSec)

		ownSec := p.windowBytes/(p.mbps*bytesPerMbit) - p.roundTripSec
		if p.otherQueueSec > 0 { // beside it, the senders get half at most
			p.windowBytes = min(p.windowBytes, p.mbps/2*bytesPerMbit*tripSec)
		}
		p.queueSec = min(max(0, ownSec, p.otherQueueSec), deepestSec)
		p.carriedMbps = min(p.mbps, p.windowBytes/(p.roundTripSec+p.queueSec)/bytesPerMbit)
		p.Observe(Round{
			Sec:           roundSec,
			Bytes:         p.carriedMbps * bytesPerMbit * roundSec,
			RoundTripSec:  p.roundTripSec,
			TrainRate:     p.mbps * bytesPerMbit,
			DelaySec:      p.queueSec,
			HasDelay:      true,
			LeastDelaySec: p.queueSec,
			Unbroken:      true,
			Held:          wantedBytes > allowedBytes,
		})
		longestQueueSec = max(longestQueueSec, p.queueSec)
		meanMbps += p.carriedMbps * roundSec / sec
	}
	return longestQueueSec, meanMbps
}

func (p *pipe) wantSettled(t *rapid.T, when string) {
	queueSec, mbps := p.run(20)
	e := p.Estimate()
	if math.Abs(e.CapacityMbps/p.mbps-1) > 0.1 || e.Shared || queueSec > 2*TargetQueueSec(p.roundTripSec) ||
		mbps < 0.9*p.mbps {
		t.Fatalf("%s: %.2f of %.2f Mbit/s with a queue of up to %.3f s, and %+v", when, mbps, p.mbps, queueSec, e)
	}
}

func drawPipe(t *rapid.T) *pipe {
	return newPipe(rapid.Float64Range(2, 200).Draw(t, "Mbit/s"), rapid.Float64Range(0.04, 0.7).Draw(t, "round trip"))
}

func TestAFullLinkIsMeasuredAndKeepsAShortQueueAsItsRateChanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := drawPipe(t)
		p.run(40)
		p.wantSettled(t, "at first")
		p.mbps = max(2, p.mbps*rapid.Float64Range(0.4, 3).Draw(t, "change"))
		p.run(40)
		p.wantSettled(t, "after the change")
	})
}

func TestADownloadIsToldFromTheEdgesOwnQueue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := newPipe(rapid.Float64Range(2, 200).Draw(t, "Mbit/s"), rapid.Float64Range(0.01, 0.2).Draw(t, "round trip"))
		p.run(rapid.SampledFrom([]float64{0, 30}).Draw(t, "time before"))
		p.otherQueueSec = rapid.Float64Range(0.2, 1).Draw(t, "its queue")
		p.run(25)
		_, mbps := p.run(10)
		e := p.Estimate()
		if !e.Shared || math.Abs(e.CapacityMbps/p.mbps-1) > 0.2 || mbps < 0.25*p.mbps || p.Budget().Admits(Idle) {
			t.Fatalf("beside it, the edge gets %.2f Mbit/s, and %+v", mbps, e)
		}
		p.otherQueueSec = 0
		p.run(20)
		p.wantSettled(t, "20 s after it")
	})
}

func TestSlowSendersAreNoFullLink(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := drawPipe(t)
		p.mostMbps = p.mbps * rapid.Float64Range(0.01, 0.7).Draw(t, "share")
		p.run(60)
		if p.Estimate().CapacityMbps != 0 || !math.IsInf(p.Budget().Rate, 1) {
			t.Fatalf("%+v", p.Estimate())
		}
	})
}

func TestAStatedCapacityHoldsUnlessTheLinkIsFullBelowIt(t *testing.T) {
	for name, c := range map[string]struct{ linkMbps, mostMbps, wantMbps float64 }{
		"slow senders":     {200, 30, 100},
		"a larger link":    {200, 500, 100},
		"about that large": {95, 500, 100},
		"a smaller link":   {40, 500, 40},
	} {
		p := newPipe(c.linkMbps, 0.05)
		p.mostMbps = c.mostMbps
		p.SetLimits(100, 0)
		p.run(30)
		if math.Abs(p.Estimate().CapacityMbps-c.wantMbps) > 1 {
			t.Errorf("%s: %+v", name, p.Estimate())
		}
	}
}

func TestACapHoldsOnTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := drawPipe(t)
		capMbps := p.mbps * rapid.Float64Range(0.3, 0.8).Draw(t, "share")
		p.SetLimits(0, capMbps)
		if _, mbps := p.run(60); mbps > 1.02*capMbps || p.carriedMbps < 0.9*capMbps || p.carriedMbps > 1.02*capMbps {
			t.Fatalf("%.2f Mbit/s on average and %.2f at the end, under a cap of %.2f", mbps, p.carriedMbps, capMbps)
		}
	})
}

func TestALongerRouteIsNoDownloadForGood(t *testing.T) {
	p := newPipe(10, 0.05)
	p.run(20)
	p.otherQueueSec = 0.2
	p.run(150)
	if p.Estimate().Shared {
		t.Errorf("%+v", p.Estimate())
	}
}

func TestALinkWithoutAQueueIsFullWhenMoreResponsesCarryNoMore(t *testing.T) {
	for name, c := range map[string]struct {
		mbpsOf   func(flows float64) float64
		wantMbps float64
	}{
		"a shared link":         {func(float64) float64 { return 8 }, 8},
		"slow flows":            {func(flows float64) float64 { return flows }, 0},
		"slow flows that do it": {func(flows float64) float64 { return min(4*flows, 12) }, 12},
	} {
		var e Estimator
		for round := range 300 {
			flows := float64(1 + round/10%8)
			e.Observe(Round{Sec: 0.1, Bytes: 0.1 * c.mbpsOf(flows) * bytesPerMbit, SteadyFlows: flows})
		}
		if got := e.Estimate().CapacityMbps; math.Abs(got-c.wantMbps) > 0.1*c.wantMbps {
			t.Errorf("%s: %.2f Mbit/s, want %g", name, got, c.wantMbps)
		}
	}
}
