package scenario

// ReferenceNames returns the names of the fixed benchmark scenarios.
func ReferenceNames() []string {
	return []string{"paper", "starved", "small-cache", "roomy", "campus", "ship", "day", "school"}
}

// Reference returns a fixed benchmark scenario.
func Reference(name string) (Scenario, bool) {
	s := Scenario{
		FormatVersion: formatVersion, Name: name,
		Videos: 50, MinVideoSec: 5 * 60, MaxVideoSec: 45 * 60, Zipf: 0.8,
		LadderKbps: []float64{350, 600, 1000, 2000, 3000}, SegmentSec: 4, SizeSigma: 0.2,
		Viewers: 80, ArrivalSec: 300, MinRoundTripSec: 0.02, MaxRoundTripSec: 0.08,
		Players: []string{"rate"}, StartBufferSec: 12, MaxBufferSec: 30,
		MinTraceMbps: 0.5, FloorMbps: 0.4, RateScale: 1,
		Edges: 1, CacheBytes: 10e9, BackhaulMbps: 20, OriginDelaySec: 0.15, ShareFetches: true,
		RunSec: 7200, ScoredSec: 3600,
	}
	switch name {
	case "paper":
	case "starved":
		s.BackhaulMbps = 15
	case "small-cache":
		s.CacheBytes, s.BackhaulMbps = 2e9, 30
	case "roomy":
		s.BackhaulMbps = 60
	case "campus":
		s.fastViewers()
		s.Videos, s.Viewers, s.CacheBytes, s.BackhaulMbps, s.OriginDelaySec = 200, 100, 20e9, 60, 0.05
	case "ship":
		s.fastViewers()
		s.Videos, s.Viewers, s.CacheBytes, s.BackhaulMbps, s.OriginDelaySec = 30, 12, 100e9, 4, 0.7
		s.RunSec, s.ScoredSec = 21600, 14400
	case "day": // a day passes in four hours, and the last whole one is scored
		s.fastViewers()
		s.RateScale, s.MaxRoundTripSec, s.CMCDShare = 5, 0.05, 0.3
		s.Videos, s.Viewers, s.CacheBytes, s.BackhaulMbps, s.OriginDelaySec = 100, 60, 20e9, 25, 0.1
		s.LeaveShare, s.SeekShare, s.PinShare, s.TracedBackhaul = 0.4, 0.3, 0.1, true
		s.DaySec, s.NightShare, s.RunSec, s.ScoredSec = 14400, 0.1, 21600, 14400
	case "school": // five days, of which the last three are scored
		s.fastViewers()
		s.Videos, s.MinVideoSec, s.MaxVideoSec, s.SegmentSec, s.TurnoverPerDay = 1000, 180, 1800, 6, 0.1
		s.Viewers, s.OpenHours, s.UntriedShare, s.Players, s.LeaveShare, s.SeekShare = 24, []float64{8, 16}, MixedShare, []string{"rate", "bola", "dashjs"}, 0.4, 0.3
		s.CacheBytes, s.BackhaulMbps, s.OriginDelaySec, s.RunSec, s.ScoredSec = 1e12, 10, 0.1, 5*daySec, 3*daySec
	default:
		return Scenario{}, false
	}
	return s, true
}

func (s *Scenario) fastViewers() {
	s.LadderKbps = []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300}
	s.Players, s.RateScale = []string{"rate", "bola", "dashjs", "mpc"}, 20
	s.MinRoundTripSec, s.MaxRoundTripSec = 0.002, 0.02
}
