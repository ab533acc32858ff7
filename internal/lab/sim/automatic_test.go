package sim

import (
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

func TestQualityPickedByHandInMidViewingSoonGetsExactBytes(t *testing.T) {
	const pickedAtSegment, toleratedSegments = 12, 32
	for _, name := range append(player.Algorithms(), player.RealPlayers()...) {
		s, _ := scenario.Reference("campus")
		s.Players, s.Viewers, s.Videos, s.MinVideoSec = []string{name}, 10, 3, 900
		s.BackhaulMbps, s.ArrivalSec, s.RunSec, s.ScoredSec = 10, 100, 900, 900
		links, _ := s.Links(traces.Generate(1, 6))
		run := New(s.Draw(links, 1), Edge{Policy: agent.DefaultRule()}, 1)
		segments, othersLowered := 0, 0
		run.OnArrival = func(a *Arrival) {
			isLowered := a.Decision.Served < a.viewer.decision.Request.Requested
			if a.Viewer > 0 {
				if isLowered {
					othersLowered++
				}
				return
			}
			segments++
			if segments == pickedAtSegment {
				a.viewer.session.Player.PinnedKbps = 4300
			}
			if isLowered && segments > pickedAtSegment+toleratedSegments {
				t.Errorf("%s: its segment %d was lowered", name, segments)
			}
		}
		run.Run()
		if segments <= pickedAtSegment+toleratedSegments || (othersLowered == 0 && name != "video.js-chromium") {
			t.Errorf("%s: it had %d segments, and %d of the others' were lowered", name, segments, othersLowered)
		}
	}
}
