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
		s.Videos = 200
		s.Viewers = 100
		s.CacheBytes = 20e9
		s.BackhaulMbps = 60
		s.OriginDelaySec = 0.05
	case "ship":
		s.fastViewers()
		s.Videos = 30
		s.Viewers = 12
		s.CacheBytes = 100e9
		s.BackhaulMbps = 4
		s.OriginDelaySec = 0.7
		s.RunSec, s.ScoredSec = 21600, 14400
	case "day": // a day passes in four hours, and the last whole one is scored
		s.fastViewers()
		s.RateScale = 5
		s.MaxRoundTripSec = 0.05
		s.CMCDShare = 0.3
		s.Videos = 100
		s.Viewers = 60
		s.CacheBytes = 20e9
		s.BackhaulMbps = 25
		s.OriginDelaySec = 0.1
		s.LeaveShare = 0.4
		s.SeekShare = 0.3
		s.PinShare = 0.1
		s.TracedBackhaul = true
		s.DaySec = 14400
		s.NightShare = 0.1
		s.RunSec = 21600
		s.ScoredSec = 14400
	case "school": // five days, of which the last three are scored
		s.fastViewers()
		s.Videos = 1000
		s.MinVideoSec = 180
		s.MaxVideoSec = 1800
		s.SegmentSec = 6
		s.TurnoverPerDay = 0.1
		s.Viewers = 24
		s.OpenHours = []float64{8, 16}
		s.UntriedShare = MixedShare
		s.Players = []string{"rate", "bola", "dashjs"}
		s.LeaveShare = 0.4
		s.SeekShare = 0.3
		s.CacheBytes = 1e12
		s.BackhaulMbps = 10
		s.OriginDelaySec = 0.1
		s.RunSec = 5 * daySec
		s.ScoredSec = 3 * daySec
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
