// Package training makes nearhit's models from traces: the throughput
// regressors, the rule's weights and the A3C policy.
package training

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// Split sets every fifth trace aside for validation. With fewer than ten
// traces, both parts are the whole.
func Split(all []*traces.Trace) (fit, validation []*traces.Trace) {
	if len(all) < 10 {
		return all, all
	}
	for i, t := range all {
		if i%5 == 4 {
			validation = append(validation, t)
		} else {
			fit = append(fit, t)
		}
	}
	return fit, validation
}

// A Curriculum draws the worlds to train in. It is safe for concurrent use.
type Curriculum struct {
	own           []setting // the user's scenarios
	isOwnOnly     bool
	lifted, whole scenario.Links
}

// A setting is a scenario with its links.
type setting struct {
	scenario scenario.Scenario
	links    scenario.Links
}

func settings(scenarios []scenario.Scenario, all []*traces.Trace) ([]setting, error) {
	found := make([]setting, len(scenarios))
	for i, s := range scenarios {
		links, err := s.Links(all)
		if err != nil {
			return nil, err
		}
		found[i] = setting{s, links}
	}
	return found, nil
}

func references() []scenario.Scenario {
	var all []scenario.Scenario
	for _, name := range scenario.ReferenceNames() {
		s, _ := scenario.Reference(name)
		s.UntriedShare = scenario.MixedShare
		if s.OpenHours == nil { // a run of days takes too long
			all = append(all, s)
		}
	}
	return all
}

// NewCurriculum returns random scenarios over the traces. If own scenarios are
// given, half of the draws are those, with their backhaul and cache varied. If they have a score of their own, all are.
func NewCurriculum(all []*traces.Trace, own []scenario.Scenario) (*Curriculum, error) {
	c := &Curriculum{isOwnOnly: len(own) > 0 && own[0].HasOwnScore()}
	if slices.ContainsFunc(own, func(s scenario.Scenario) bool { return s.Score() != own[0].Score() }) {
		return nil, errors.New("the scenarios differ in their quality or weights; give all the same ones")
	}
	var err error
	if c.own, err = settings(own, all); err != nil {
		return nil, err
	}
	s, _ := scenario.Reference("paper")
	s.MinTraceMbps = min(s.MinTraceMbps, fastestMbps(all))
	if c.lifted, err = s.Links(all); err != nil {
		return nil, err
	}
	s.FloorMbps = 0.05
	c.whole, err = s.Links(all)
	return c, err
}

func fastestMbps(all []*traces.Trace) (mbps float64) {
	for _, t := range all {
		mbps = max(mbps, t.MeanMbps())
	}
	return mbps
}

// Draw returns a new world.
func (c *Curriculum) Draw(rng *rand.Rand) *scenario.World {
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	chance := func(p float64) bool { return rng.Float64() < p }
	if len(c.own) > 0 && (c.isOwnOnly || chance(0.5)) {
		own := c.own[rng.IntN(len(c.own))]
		own.scenario.BackhaulMbps *= between(0.7, 1.4)
		own.scenario.CacheBytes = bytesize.Size(float64(own.scenario.CacheBytes) * between(0.7, 1.4))
		return own.scenario.Draw(own.links, rng.Uint64())
	}

	s, _ := scenario.Reference("paper")
	links := c.lifted
	s.Zipf = between(0.6, 1.1)
	if chance(0.5) {
		s.SegmentSec = []float64{2, 2, 3, 4, 6, 8, 10}[rng.IntN(7)]
		s.RateScale = between(0.7, 12)
		s.LadderKbps = ladder(2+rng.IntN(9), between(200, 450)*s.RateScale, between(4, 20))
		s.SizeSigma, s.OriginDelaySec = between(0.05, 0.4), between(0.02, 0.8)
		s.MinRoundTripSec, s.MaxRoundTripSec = 0.002, between(0.02, 0.2)
		s.MaxBufferSec = max(between(15, 60), 3*s.SegmentSec)
		s.StartBufferSec = between(s.SegmentSec, min(12, s.MaxBufferSec))
	}
	if chance(0.4) {
		s.Viewers = int(between(1, 200))
		s.Videos = max(2, int(float64(s.Viewers)*between(0.2, 1.5)))
	}
	if chance(0.4) {
		s.Players = player.Algorithms()
		if chance(0.5) {
			s.Players = s.Players[rng.IntN(len(s.Players)):][:1]
		}
	}
	s.UntriedShare = []float64{0, scenario.MixedShare, scenario.MixedShare, 1}[rng.IntN(4)]
	if chance(0.3) {
		s.Players = []string{scenario.RealMix}
		if chance(0.5) {
			s.PeakRatio, s.AudioKbps = between(1, 1.6), s.LadderKbps[0]*between(0.2, 0.5)
		}
	}
	if chance(0.3) {
		s.CMCDShare = min(1, between(0.3, 3))
	}
	if chance(0.4) {
		s.LeaveShare = rng.Float64() * 0.7
		s.SeekShare = rng.Float64() * 0.5
		s.PinShare = rng.Float64() * 0.3
	}
	s.TracedBackhaul = chance(0.2)
	if chance(0.15) {
		s.DaySec, s.NightShare = between(3600, 14400), between(0.05, 0.5)
	}
	if chance(0.1) {
		links = c.whole
	}
	s.Live = chance(0.05)
	// Sized against demand, so that both are scarce about as often at any scale.
	s.BackhaulMbps = float64(s.Viewers) * s.RateScale * between(0.16, 0.9)
	if chance(0.07) {
		s.BackhaulMbps = 0
	}
	s.CacheBytes = bytesize.Size(float64(s.Videos) * s.RateScale * between(25e6, 400e6))
	if chance(0.3) { // as on a campus, where the backhaul is the only limit
		s.BackhaulMbps *= between(0.8, 4)
		s.RateScale *= between(3, 100)
	}
	if s.Viewers < 4 && s.BackhaulMbps > 0 { // so few cannot share a rate below the lowest rung
		s.BackhaulMbps = max(s.BackhaulMbps, 1.5*float64(s.Viewers)*s.LadderKbps[0]/1e3)
	}
	if s.BackhaulMbps > 0 && chance(0.25) {
		s.RealLink = scenario.RealLink{RoundTripSec: between(0.02, 0.7), QueueSec: between(0.05, 2)}
		s.OriginDelaySec = between(0.002, 0.05)
		if chance(0.5) {
			s.LossShare = between(0.001, 0.02)
		}
		if chance(0.2) { // other traffic shares the link
			s.DownloadSec = []float64{between(60, 600), between(700, 3000)}
		}
	}
	if s.Viewers < 8 && !s.Live { // so few can be followed for days
		s.RunSec = 4 * 24 * 3600
		s.DaySec = 24 * 3600
		s.NightShare = 0
	}
	s.RunSec = min(s.RunSec, 2e5*s.SegmentSec/float64(s.Viewers))
	s.ScoredSec = s.RunSec / 2
	return s.Draw(links, rng.Uint64())
}

// ladder spaces rungs evenly in log bitrate, from lowestKbps to span times that.
func ladder(rungs int, lowestKbps, span float64) []float64 {
	span = min(span, math.Pow(3, float64(rungs-1)))
	kbps := make([]float64, rungs)
	for i := range kbps {
		kbps[i] = math.Round(lowestKbps * math.Pow(span, float64(i)/float64(rungs-1)))
	}
	return kbps
}
