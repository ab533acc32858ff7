package sim

import (
	"fmt"
	"time"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// Record returns the arrival as the decision log of a server would have it, if that had started at the given time.
// It is valid during the call only.
func (a *Arrival) Record(startedAt time.Time) *decisions.Record {
	v, d := a.viewer, a.Decision
	r := &decisions.Record{
		Time:   startedAt.Add(time.Duration(v.requestSec * float64(time.Second))),
		Viewer: fmt.Sprint(v.index, "-", v.object.title), Title: fmt.Sprint("title-", v.object.title),
		Device: "phone", Tried: d.Bounds.Class == choice.Tried,
		PositionSec: d.Request.Place.PositionSec, DurationSec: d.Request.DurationSec,
		Action: d.Action, LadderKbps: v.ladderKbps, BufferSec: v.bufferSec,
		RequestedKbps: v.ladderKbps[d.Request.Requested], ServedKbps: d.ServedKbps(),
		Outcome: decisions.Outcome{
			Bytes: v.sizeBytes, Seconds: a.Download.Seconds, Complete: true, Measured: !v.held,
			RoundTripSec: a.Download.RoundTripSec, ConcurrentMisses: a.Download.ConcurrentMisses,
		},
	}
	if r.Tried {
		r.Device = "computer"
	}
	if d.WasAsked() {
		r.Observation = &d.Observation
	}
	if d.Course.AboveKbps > 0 {
		r.Steering = &decisions.Steering{Pace: d.Course.Pace, Observation: &d.Course.Observation}
	}
	return r
}
