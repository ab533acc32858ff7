package player

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

func newPlayer(algorithm string) *Player {
	return New(
		Config{
			Algorithm:      algorithm,
			LadderKbps:     []float64{500, 1000, 4000},
			SegmentSec:     4,
			StartBufferSec: 8,
			MaxBufferSec:   30,
		}, 0)
}

func TestStartupIsNoStallAndAnEmptyBufferIs(t *testing.T) {
	p := newPlayer("rate")
	var scores []Score
	for _, step := range [][3]float64{{0, 5, 0}, {5, 10, 0}, {10, 21, 1}} { // asked at, arrived at, rung
		p.Request(step[0])
		scores = append(scores, p.Arrived(0, int(step[2]), 250_000, Timing{}, step[1]))
	}
	if scores[0].StallSec+scores[1].StallSec != 0 || scores[1].StartupSec != 10 {
		t.Errorf("the start: %+v", scores[:2])
	}
	last := scores[2]
	if last.StallSec != 3 || last.Quality != math.Ln2 || last.Variation != math.Ln2 ||
		math.Abs(last.QoE+3*2.14) > 1e-9 {
		t.Errorf("after 11 s on 8 s of buffer: %+v", last)
	}
}

func TestEveryAlgorithmSettlesOnASteadyLink(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := newPlayer(rapid.SampledFrom(Algorithms()).Draw(t, "algorithm"))
		mbps := rapid.Float64Range(8, 100).Draw(t, "mbps")
		rung, nowSec := 0, 0.0
		for range 40 {
			rung = p.Request(nowSec)
			mbit := p.LadderKbps[rung] / 1e3 * p.SegmentSec
			nowSec += mbit / mbps
			score := p.Arrived(0, rung, int64(mbit*1e6/8), Timing{}, nowSec)
			if score.StallSec > 0 || p.BufferSec() > p.MaxBufferSec+1e-9 {
				t.Fatalf("%+v with %g s of buffer", score, p.BufferSec())
			}
			nowSec += p.WaitSec()
		}
		if rung != 2 {
			t.Fatalf("it ends on rung %d", rung)
		}
	})
}
