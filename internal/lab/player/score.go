package player

import (
	"math"

	"github.com/nearhit/nearhit/agent"
)

// Scoring defines QoE.
type Scoring struct {
	Weights agent.Reward
	Quality func(segment, rung int) float64 // nil for ln(bitrate ÷ lowest)
}

var usualScoring = &Scoring{Weights: agent.PaperReward()}

// A Score is one segment's part of the result.
type Score struct {
	Kbps      float64
	SizeBytes int64
	Quality   float64
	Variation float64
	StallSec  float64
	QoE       float64
	// StartupSec is set on the segment that starts playback.
	StartupSec float64
	// ShownSec is when a real player will show it, unless it stalls.
	ShownSec float64
	// Correction says that the segment has been scored before, and that the figures are changes to that.
	Correction bool
}

func (p *Player) qualityOf(segment, rung int) float64 {
	if p.Scoring.Quality != nil {
		return p.Scoring.Quality(segment, rung)
	}
	return math.Log(p.LadderKbps[rung] / p.LadderKbps[0])
}

func (s *Scoring) qoe(of *Score) float64 {
	return of.Quality - s.Weights.SwitchWeight*of.Variation - s.Weights.StallWeight*of.StallSec
}
