package sim

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/throughput"
)

// An Arrival is a segment that has reached a viewer.
type Arrival struct {
	Viewer   int
	Decision *choice.Decision // valid during the call only
	Score    player.Score
	Last     bool // of its session
	Download throughput.Download

	sim    *Sim
	viewer *viewer
}

// NowSec returns the time of the arrival.
func (a *Arrival) NowSec() float64 { return a.sim.nowSec }

// Asked returns what the player asked for.
func (a *Arrival) Asked() (title, segment int, kbps float64) {
	v := a.viewer
	return v.object.title, v.object.segment, a.sim.world.Ladder(v.object.title)[v.decision.Request.Requested]
}

// IsScored reports whether it counts towards the run's figures.
func (a *Arrival) IsScored() bool { return a.sim.tally.Scores(a.Score, a.sim.nowSec) }

// Delivery returns the segment as the bitrate predictor sees it.
func (a *Arrival) Delivery() predict.Delivery { return a.sim.delivery(a.viewer) }

// OtherPathMbps returns the throughput the segment would have had as a hit if it
// was fetched, and as a fetch if it was not. The imagined fetch keeps the share
// of the backhaul that it would have got at its start.
func (a *Arrival) OtherPathMbps() float64 {
	v := a.viewer
	if a.Decision.Action == agent.Fetch {
		return v.megabits() / v.hitSec()
	}
	atSec := v.requestSec + v.session.RoundTripSec + a.sim.link.waitSec(v.requestSec)
	for mbit := v.megabits(); ; {
		mbps, holdsSec := v.session.Link.At(atSec)
		mbps = min(mbps, v.fairMbps)
		if mbps*holdsSec >= mbit {
			return v.megabits() / (atSec + mbit/mbps - v.requestSec)
		}
		mbit -= mbps * holdsSec
		atSec += holdsSec
	}
}
