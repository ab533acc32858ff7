package backhaul

import (
	"testing"

	"pgregory.net/rapid"
)

func TestASegmentIsSplitOnlyWhereThatCarriesMore(t *testing.T) {
	const segmentBytes = 1_500_000
	near, far := Flow{RoundTripSec: 0.05, WaitSec: 0.05}, Flow{RoundTripSec: 0.6, WaitSec: 0.6}
	limited := Flow{RoundTripSec: 0.02, WaitSec: 0.02, SecPerByte: 1 / (2 * bytesPerMbit)}
	full := Estimate{CapacityMbps: 10, CarriedMbps: 9}
	for name, c := range map[string]struct {
		link        Estimate
		flow        Flow
		least, most int
	}{
		"a near link with room":   {Estimate{}, near, 1, 1},
		"a near link that's full": {full, near, 1, 1},
		"a far link that's full":  {full, far, 1, 1},
		"a far link with room":    {Estimate{}, far, 4, MaxRanges},
		"a lossy link":            {Estimate{CapacityMbps: 10, CarriedMbps: 9, LossShare: 0.01}, far, 6, MaxRanges},
		"a limit at the origin":   {Estimate{}, limited, 3, 4},
		"beside a download":       {Estimate{LossShare: 0.01, Shared: true}, far, 1, 1},
	} {
		got := c.link.Split(c.flow, segmentBytes, Need{AmpleMbps: 6}, 3, MaxRanges)
		if got.AtOnce < c.least || got.AtOnce > c.most {
			t.Errorf("%s: %+v, want %d to %d at once", name, got, c.least, c.most)
		}
	}
}

func TestASplitKeepsToItsBounds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tripSec := rapid.Float64Range(0, 2).Draw(t, "round trip")
		flow := Flow{RoundTripSec: tripSec, WaitSec: tripSec, SecPerByte: rapid.Float64Range(0, 1e-4).Draw(t, "drag")}
		link := Estimate{
			CapacityMbps: rapid.Float64Range(0, 1000).Draw(t, "capacity"),
			CarriedMbps:  rapid.Float64Range(0, 1000).Draw(t, "carried"),
			LossShare:    rapid.Float64Range(0, 0.2).Draw(t, "loss"),
		}
		sizeBytes, mostAtOnce := rapid.Int64Range(1, 32<<20).Draw(t, "size"), rapid.IntRange(-5, 100).Draw(t, "most")
		need := Need{Class: Class(rapid.IntRange(0, int(Idle)).Draw(t, "class"))}
		s := link.Split(flow, sizeBytes, need, rapid.IntRange(0, 50).Draw(t, "rivals"), mostAtOnce)
		isSound := s.AtOnce <= min(mostAtOnce, MaxRanges) && s.RangeBytes >= leastRangeBytes &&
			s.RangeBytes <= mostRangeBytes
		if s.AtOnce < 1 || (s.AtOnce > 1 && !isSound) {
			t.Fatalf("%+v", s)
		}
	})
}
