package library

import (
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
)

// StartTransfer counts a fetch of video from an origin as load on the backhaul, until the function that it returns is called.
func (l *Library) StartTransfer(origin string, demandMbps float64) func(cache.Transfer) {
	transfer := l.Agent.StartTransfer(demandMbps, UnixSec(time.Now()))
	return func(t cache.Transfer) {
		nowSec := UnixSec(time.Now())
		l.Agent.EndTransfer(transfer, t.SizeBytes, nowSec)
		timing := agent.FetchTiming{Origin: origin, WaitSec: t.Wait.Seconds()}
		if !t.Paced {
			timing.SizeBytes, timing.FlowSec = t.SizeBytes, t.Flow.Seconds()
		}
		if t.SizeBytes > 0 || t.Wait > time.Second { // a quick failure says nothing of the pace
			l.Agent.NoteFetch(timing, nowSec)
		}
	}
}
