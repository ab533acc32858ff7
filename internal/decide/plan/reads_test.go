package plan

import (
	"math"
	"slices"
	"testing"
)

func TestReadsBeginOnlyWhileEachFetchHasRoom(t *testing.T) {
	for _, c := range []struct {
		linkKbps float64
		room     int
	}{{50e3, 3}, {1000, 8}} { // a slow viewer's fetch takes less of the 12 Mbit/s
		p := planned(12)
		watchAs(p, 1, 100, func(s *Step) { s.LinkKbps = c.linkKbps }, audience()...)
		if p.StartRead(c.room+1) || !p.StartRead(c.room) {
			t.Errorf("with links of %g kbit/s, the last read does not begin beside %d fetches", c.linkKbps, c.room)
		}
	}
}

func TestNothingIsReadForAPlayerThatHoardsIt(t *testing.T) {
	for bufferSec, want := range map[float64]bool{60: true, 200: false} {
		p := planned(12)
		watchAs(p, 1, 100, func(s *Step) { s.BufferSec = bufferSec }, audience()...)
		if got := p.StartRead(0); got != want {
			t.Errorf("with %g s of buffer, a read begins: %t", bufferSec, got)
		}
	}
}

func TestWhatIsReadForAViewer(t *testing.T) {
	const watchedSec = 100
	afterLowest := func(kbps float64, hit bool) func(*Step) {
		return func(s *Step) {
			if s.Kbps, s.Hit = kbps, hit; s.EndSec == segmentSec {
				s.Kbps = ladderKbps[0]
			}
		}
	}
	for name, c := range map[string]struct {
		served  func(*Step)
		kbps    float64 // 0 for the plan's aim
		leadSec float64
	}{
		"the plan's rung follows at once on fetched segments":   {afterLowest(375, false), 0, segmentSec},
		"one that can stay in the cache gets a run further on":  {afterLowest(375, true), 0, segmentSec + segmentSec*math.Floor(climbLeadSec/segmentSec)},
		"one that has never changed its rung is read for on it": {func(s *Step) { s.Kbps = 375 }, 375, segmentSec},
	} {
		t.Run(name, func(t *testing.T) {
			p, titles := planned(12), audience()
			v := watchAs(p, 1, watchedSec, c.served, titles...)[0]
			_, aim := v.aim(0)
			if c.kbps > 0 {
				aim = slices.Index(ladderKbps, c.kbps)
			}
			shelf, _ := titles[0].Shelf.(testShelf)
			// The viewer stays where it is, so only the time that it has lasted moves the end.
			for _, lastedSec := range []float64{0, 100, 2000} {
				v.seen.AtSec = watchedSec + lastedSec
				for p.StartRead(0) {
					continue
				}
				endSec := watchedSec + min(aheadSec, 2*segmentSec+lastingTimes*lastedSec)
				want := max(0, int(math.Ceil((endSec-watchedSec-c.leadSec)/segmentSec)))
				for n := range want {
					if segment := int((watchedSec+c.leadSec)/segmentSec) + n; !shelf[[2]int{aim, segment}] {
						t.Fatalf("after %g s, segment %d of rung %d has not been read: %v", lastedSec, segment, aim, shelf)
					}
				}
				if len(shelf) != want {
					t.Fatalf("after %g s, %d segments have been read, and not %d", lastedSec, len(shelf), want)
				}
			}
		})
	}
}
