// Package bitrate fits and compares the models that predict a viewer's next request.
package bitrate

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/traces"
)

// An Example is a request with what was known before it.
type Example struct {
	Rows       [][]float64 // by rung
	Last, Next int
}

// A Session is the examples of one playback, which are kept together when the data is split.
type Session []Example

// note adds the example of a request, if it is not the first and its rung is on the ladder.
func (s *Session) note(h *predict.History, ladderKbps []float64, requestedKbps float64) {
	const maxRungs = 32
	if next := slices.Index(ladderKbps, requestedKbps); next >= 0 && !h.Empty() && len(ladderKbps) <= maxRungs {
		*s = append(*s, Example{h.Rows(ladderKbps), h.LastRung(ladderKbps), next})
	}
}

// FromLog returns an edge's own playbacks, up to 200,000 requests.
func FromLog(playbacks []logged.Playback) (sessions []Session) {
	const maxExamples = 200_000
	count := 0
	for _, p := range playbacks {
		var h predict.History
		var s Session
		for i := 0; i < len(p) && count < maxExamples; i, count = i+1, count+1 {
			r := &p[i]
			s.note(&h, r.LadderKbps, r.RequestedKbps)
			h.Radio = r.Radio
			h.Add(r.Delivery())
		}
		sessions = append(sessions, s)
	}
	return sessions
}

// Simulate returns a sample of the requests in so many random worlds, each with all four kinds of player.
func Simulate(
	ctx context.Context, all []*traces.Trace, worlds int, seed uint64, onWorld func(),
) (sessions []Session, err error) {
	const examplesPerWorld, maxRequests = 400, 1e4
	c, err := training.NewCurriculum(all, nil)
	if err != nil {
		return nil, err
	}
	rng := rand.New(rand.NewPCG(seed, 2))
	for len(sessions) < worlds && ctx.Err() == nil {
		world := c.Draw(rng)
		requestsPerSec := float64(world.Viewers) / world.SegmentSec
		world.Players = player.Algorithms()
		world.RunSec = min(world.RunSec, maxRequests/requestsPerSec)
		keep := examplesPerWorld / (world.RunSec * requestsPerSec)
		histories := make([]predict.History, world.Viewers)
		var s Session
		run := sim.New(world, sim.Edge{Policy: agent.DefaultRule()}, rng.Uint64())
		run.OnArrival = func(a *sim.Arrival) {
			h, d := &histories[a.Viewer], a.Delivery()
			if rng.Float64() < keep {
				s.note(h, world.LadderKbps, d.RequestedKbps)
			}
			h.Add(d)
			if a.Last {
				*h = predict.History{}
			}
		}
		run.Run()
		sessions = append(sessions, s)
		onWorld()
	}
	return sessions, ctx.Err()
}
