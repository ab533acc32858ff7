package plan_test

import (
	"fmt"
	"math/bits"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/test/sitetest"
)

func topRung(p *plan.Planner, l site.Ladder) int { return bits.Len32(p.Plan().Rungs(l)) - 1 }

func TestNothingIsPlannedWithRoomOrBeforeTheBackhaulIsKnown(t *testing.T) {
	for _, capacityMbps := range []float64{0, 100} {
		e := sitetest.New(capacityMbps)
		v := e.Watch(600, sitetest.Audience()...)[0]
		p := e.Planner.Plan()
		if p.IsShort() || p.Unlisted(sitetest.Ladder(2)) != 0 || p.Guide(v.Viewing) != (agent.Guide{}) {
			t.Errorf("at %g Mbit/s: %+v", capacityMbps, e.Planner.Report(1))
		}
	}
}

func TestAPopularTitleIsWorthAHigherRung(t *testing.T) {
	e := sitetest.New(12)
	e.Watch(600, sitetest.Audience()...)
	titles := e.Planner.Report(2).Titles
	if titles[0].Name != "title 1" || slices.Max(titles[0].PlannedKbps) < 2*slices.Max(titles[1].PlannedKbps) {
		t.Errorf("%+v", titles)
	}
}

// A last digit that differs is enough to send a simulated day, and a training on it, another way.
func TestTheSameDemandGivesExactlyTheSamePlan(t *testing.T) {
	planned := func() plan.Report {
		e := sitetest.New(12)
		for id := range uint64(30) {
			e.Watch(float64(40+4*id), sitetest.Ladder(1+id))
		}
		e.Watch(120, sitetest.Audience()...)
		return e.Planner.Report(100)
	}
	first := planned()
	for range 20 {
		if again := planned(); !reflect.DeepEqual(again, first) || again.PricePerMbps == 0 {
			t.Fatalf("%+v, and then %+v", first, again)
		}
	}
}

func TestLookingAtThePlanNeitherChangesItNorReadsTheCache(t *testing.T) {
	e, ladders := sitetest.New(12), sitetest.Audience()
	e.Watch(600, ladders...)
	before, looks := e.Planner.Plan(), sitetest.CacheOf(ladders[0]).Looks
	report := e.Planner.Report(100)
	if fills := before.Fills(plan.FillLimit{}); len(fills) == 0 {
		t.Error("nothing is worth filling")
	}
	isSame := e.Planner.Plan() == before && reflect.DeepEqual(e.Planner.Report(100), report)
	if !isSame || sitetest.CacheOf(ladders[0]).Looks != looks {
		t.Errorf("%+v has become %+v", report, e.Planner.Report(100))
	}
}

func TestAManifestOfAnotherLadderMovesNobodysAim(t *testing.T) {
	e := sitetest.New(12)
	v := e.Watch(600, sitetest.Audience()...)[0]
	before, other := e.Planner.Plan().Guide(v.Viewing), sitetest.Ladder(1)
	other.Kbps = other.Kbps[7:]
	e.Planner.Unlisted(other)
	if after := e.Planner.Plan().Guide(v.Viewing); after != before || before.AimKbps == 0 {
		t.Errorf("%+v has become %+v", before, after)
	}
}

func TestWhatIsCachedIsPlannedEvenOnceItsPlaylistsHaveLeftMemory(t *testing.T) {
	e, ladders := sitetest.New(12), sitetest.Audience()
	cache := sitetest.CacheOf(ladders[10])
	cache.FetchAll(7)
	for _, cache.UnknownRungs = range []uint32{0, 1<<9 - 1, 1<<9 - 2} {
		e.Watch(300, ladders...)
		cached, other := topRung(e.Planner, ladders[10]), topRung(e.Planner, ladders[11])
		if cached != 7 || other >= 7 {
			t.Errorf("without rungs %b, the top is %d, and %d for a title like it", cache.UnknownRungs, cached, other)
		}
	}
}

func TestThoseWhoShareATitleAreNotRationedWhileItsTopRungFits(t *testing.T) {
	for capacityMbps, wantShort := range map[float64]bool{9.5: false, 8: true} {
		e := sitetest.New(capacityMbps)
		pair := []site.Ladder{sitetest.Ladder(1), sitetest.Ladder(2)} // 8.6 Mbit/s, if each is fetched once
		e.Watch(120, slices.Repeat(pair, 6)...)
		if e.Planner.Plan().IsShort() != wantShort || (!wantShort && e.Planner.Unlisted(pair[0]) != 0) {
			t.Errorf("at %g Mbit/s: %+v", capacityMbps, e.Planner.Report(2))
		}
	}
}

func TestOtherTrafficThinsNoManifest(t *testing.T) {
	e := sitetest.New(0)
	for _, isShared := range []bool{true, false} {
		e.Link = backhaul.Estimate{CapacityMbps: 12, Shared: isShared}
		e.Watch(120, sitetest.Audience()...)
		if !e.Planner.Plan().IsShort() || (e.Planner.Unlisted(sitetest.Ladder(2)) == 0) != isShared {
			t.Errorf("shared %t: %+v", isShared, e.Planner.Report(2))
		}
	}
}

func TestALearnedTopHoldsFromTheFirstViewerOnUnlessMoreIsCached(t *testing.T) {
	e, cold, cached := sitetest.New(0), sitetest.Ladder(1), sitetest.Ladder(2)
	e.Controls.Plan.TopKbps = 1050
	e.Watch(4)
	sitetest.CacheOf(cached).FetchAll(8)
	got := fmt.Sprintf("%09b %09b", e.Planner.Unlisted(cold), e.Planner.Unlisted(cached))
	if got != "111100000 000000000" {
		t.Errorf("unlisted are %s", got)
	}
}

func TestEveryListingKeepsTheLowestRungAndAllThatArePlanned(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e, ladders := sitetest.New(rapid.Float64Range(0.1, 50).Draw(t, "mbps")), sitetest.Audience()
		own := &ladders[19]
		own.Kbps = rapid.SliceOfNDistinct(rapid.Float64Range(50, 40e3), 1, site.MaxRungs, rapid.ID).Draw(t, "ladder")
		slices.Sort(own.Kbps)
		own.Live = rapid.Bool().Draw(t, "live")
		e.Controls.Plan.TopKbps = rapid.Float64Range(10, 1e5).Draw(t, "top")
		e.Watch(rapid.Float64Range(1, 130).Draw(t, "sec"), ladders...)
		unlisted, planned := e.Planner.Unlisted(*own), e.Planner.Plan().Rungs(*own)
		if unlisted&1 == 1 || unlisted&uint64(planned) != 0 || unlisted>>len(own.Kbps) != 0 {
			t.Fatalf("unlisted: %b, planned: %b", unlisted, planned)
		}
	})
}
