package background_test

import (
	"slices"
	"testing"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/test/sitetest"
)

func readAll(e *sitetest.Edge) {
	for e.StartRead(0) {
		continue
	}
}

func TestReadsBeginOnlyWhileEachFetchHasRoom(t *testing.T) {
	for linkKbps, room := range map[float64]int{50e3: 3, 1000: 8} { // a slow viewer's fetch takes less of the 12 Mbit/s
		e := sitetest.New(12)
		e.OnStep = func(_ *sitetest.Viewer, s *background.Step) { s.LinkKbps = linkKbps }
		e.Watch(100, sitetest.Audience()...)
		if e.StartRead(room+1) || !e.StartRead(room) {
			t.Errorf("with links of %g kbit/s, the last read does not begin beside %d fetches", linkKbps, room)
		}
	}
}

func TestWhenNothingIsRead(t *testing.T) {
	for name, c := range map[string]struct {
		link      backhaul.Estimate
		bufferSec float64
		isRead    bool
	}{
		"a short backhaul":       {backhaul.Estimate{CapacityMbps: 12}, 60, true},
		"a player that hoards":   {backhaul.Estimate{CapacityMbps: 12}, 200, false},
		"other traffic":          {backhaul.Estimate{CapacityMbps: 12, Shared: true}, 60, false},
		"a backhaul with room":   {backhaul.Estimate{CapacityMbps: 100}, 60, false},
		"a backhaul yet unknown": {backhaul.Estimate{}, 60, false},
	} {
		e := sitetest.New(0)
		e.Link = c.link
		e.OnStep = func(_ *sitetest.Viewer, s *background.Step) { s.BufferSec = c.bufferSec }
		e.Watch(100, sitetest.Audience()...)
		if got := e.StartRead(0); got != c.isRead {
			t.Errorf("%s: a read begins: %t", name, got)
		}
	}
}

func TestAFarOriginWithRoomIsReadOnlyALittleAhead(t *testing.T) {
	e := sitetest.New(0)
	e.Link.RoundTripSec = 0.6
	e.OnStep = func(*sitetest.Viewer, *background.Step) { readAll(e) }
	v := e.Watch(120, sitetest.Ladder(1))[0]
	readAll(e)
	if held := sitetest.CacheOf(v.Ladder).Held; !held[[2]int{8, 31}] || held[[2]int{8, 33}] {
		t.Errorf("after 30 segments, the cache has %v", held)
	}
}

// play has viewers take the highest cached rung up to their ceiling, and else fetch the lowest.
// It returns what has been read, and what of that was not watched.
func play(ceilingKbps float64) (watchedKbit, unusedKbit, highestReadKbps float64) {
	e, ladders := sitetest.New(12), sitetest.Audience()[9:]
	e.OnStep = func(v *sitetest.Viewer, s *background.Step) {
		readAll(e)
		s.CeilingKbps = ceilingKbps
		held, segment := sitetest.CacheOf(v.Ladder).Held, int(s.EndSec/sitetest.SegmentSec)-1
		for rung, kbps := range slices.Backward(v.Ladder.Kbps) {
			if kbps <= ceilingKbps && held[[2]int{rung, segment}] {
				s.ServedKbps, s.WasCached = kbps, true
				highestReadKbps = max(highestReadKbps, kbps)
				delete(held, [2]int{rung, segment})
				break
			}
		}
		watchedKbit += s.ServedKbps * sitetest.SegmentSec
	}
	e.Watch(900, ladders...)
	for _, l := range ladders {
		for segment := range sitetest.CacheOf(l).Held {
			unusedKbit += l.Kbps[segment[0]] * sitetest.SegmentSec
			highestReadKbps = max(highestReadKbps, l.Kbps[segment[0]])
		}
	}
	return watchedKbit, unusedKbit, highestReadKbps
}

func TestLittleIsReadThatNobodyWatchesAndNothingAboveWhatIsAskedFor(t *testing.T) {
	for _, ceilingKbps := range []float64{235, 560, 4300} {
		watchedKbit, unusedKbit, highestKbps := play(ceilingKbps)
		if unusedKbit > 0.15*watchedKbit || highestKbps > ceilingKbps || highestKbps == 0 {
			const text = "up to %g kbit/s: %.0f kbit were read in vain for %.0f watched, at up to %g kbit/s"
			t.Errorf(text, ceilingKbps, unusedKbit, watchedKbit, highestKbps)
		}
	}
}
