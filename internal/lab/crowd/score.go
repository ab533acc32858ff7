package crowd

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A Sample is the state of a page's video element. There are eight a second.
type Sample struct {
	UnixSec, PositionSec, BufferSec float64
	Width                           int
}

// Score adds up what the viewers showed, as the simulator does. A picture that stands still after it has first moved is
// a stall.
func Score(s *scenario.Scenario, viewers []Viewer) scenario.Metrics {
	tally := s.NewTally()
	for i, v := range viewers {
		lastKbps := 0.0
		for _, shown := range v.segments(s) {
			kbps := s.LadderKbps[min(max(shown.widths[len(shown.widths)/2]/widthStep-2, 0), len(s.LadderKbps)-1)]
			tally.AddSegment(i, player.Score{
				Kbps:       kbps,
				StallSec:   shown.stallSec,
				Quality:    math.Log(kbps / s.LadderKbps[0]),
				Variation:  math.Abs(math.Log(kbps / cmp.Or(lastKbps, kbps))),
				QoE:        agent.PaperReward().QoE(kbps, lastKbps, s.LadderKbps[0], shown.stallSec),
				StartupSec: shown.startupSec,
			}, agent.Fetch, s.RunSec)
			lastKbps = kbps
		}
	}
	return tally.Metrics()
}

type shownSegment struct {
	number               int
	widths               []int
	stallSec, startupSec float64
}

func (v *Viewer) segments(s *scenario.Scenario) (all []shownSegment) {
	for i := 1; i < len(v.Samples); i++ {
		before, now := v.Samples[i-1], v.Samples[i]
		switch number := int(now.PositionSec / s.SegmentSec); {
		case now.PositionSec <= before.PositionSec:
			if len(all) > 0 {
				all[len(all)-1].stallSec += now.UnixSec - before.UnixSec
			}
		case len(all) == 0:
			all = append(all, shownSegment{
				number:     number,
				widths:     []int{now.Width},
				startupSec: before.UnixSec - v.Samples[0].UnixSec,
			})
		case all[len(all)-1].number != number:
			all = append(all, shownSegment{number: number, widths: []int{now.Width}})
		default:
			all[len(all)-1].widths = append(all[len(all)-1].widths, now.Width)
		}
	}
	return all
}

// LateShare returns the share of samples that came late. Above 0.01, the processor was too busy for the run to be
// believed.
func LateShare(viewers []Viewer) float64 {
	late, all := 0.0, 1.0
	for _, v := range viewers {
		for i := 1; i < len(v.Samples); i++ {
			all++
			if v.Samples[i].UnixSec-v.Samples[i-1].UnixSec > 0.25 {
				late++
			}
		}
	}
	return late / all
}

// Tracking is how well an edge followed the viewers.
type Tracking struct {
	// Mistaken counts the viewers whose requests were logged under several names, or under another viewer's.
	Mistaken int
	// BufferErrorsSec has, by player, the distance of each estimate from the real buffer.
	BufferErrorsSec map[string][]float64
}

// Add holds a run's decision log against its viewers.
func (t *Tracking) Add(viewers []Viewer, log []decisions.Record) {
	names := make([]map[string]bool, len(viewers))
	owners := map[string]int{}
	for i, v := range viewers {
		names[i] = map[string]bool{}
		for _, r := range log {
			if !slices.Contains(v.RequestIDs, r.RequestID) {
				continue
			}
			if !names[i][r.Viewer] {
				names[i][r.Viewer] = true
				owners[r.Viewer]++
			}
			after, _ := slices.BinarySearchFunc(v.Samples, float64(r.Time.UnixMicro())/1e6,
				func(s Sample, sec float64) int { return cmp.Compare(s.UnixSec, sec) })
			if after < len(v.Samples) {
				t.BufferErrorsSec[v.Player] = append(t.BufferErrorsSec[v.Player],
					math.Abs(r.BufferSec-v.Samples[after].BufferSec))
			}
		}
	}
	for _, own := range names {
		if len(own) != 1 || owners[slices.Collect(maps.Keys(own))[0]] != 1 {
			t.Mistaken++
		}
	}
}
