package plan

import (
	"cmp"
	"fmt"
	"math"
	"math/bits"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
)

var ladderKbps = []float64{235, 375, 560, 750, 1050, 1750, 2350, 3000, 4300}

const segmentSec, titleSec = 4, 1200

// A testShelf is one title's cache, and fetches into it at once.
type testShelf map[[2]int]bool

func (s testShelf) Look(rung int, atSec float64) Stock {
	switch {
	case atSec >= titleSec:
		return Absent
	case s[[2]int{rung, int(atSec / segmentSec)}]:
		return Held
	}
	return Missing
}

func (s testShelf) Fetch(rung int, atSec float64) { s[[2]int{rung, int(atSec / segmentSec)}] = true }

// unread is a title of whose playlists at most the lowest is in memory.
type unread struct{ lowest testShelf }

func (u unread) Look(rung int, atSec float64) Stock {
	if rung > 0 || u.lowest == nil {
		return Absent
	}
	return u.lowest.Look(rung, atSec)
}

func title(id uint64) Title {
	return Title{ID: id, Name: fmt.Sprint("title ", id), LadderKbps: ladderKbps, SegmentSec: segmentSec, Shelf: testShelf{}}
}

// watch has one viewer on a fast link play each of the titles for so long.
func watch(p *Planner, fromSec, forSec float64, titles ...Title) []*Viewing {
	return watchAs(p, fromSec, forSec, func(*Step) {}, titles...)
}

// watchAs lets adjust say what each step is served.
func watchAs(p *Planner, fromSec, forSec float64, adjust func(*Step), titles ...Title) (viewings []*Viewing) {
	for _, t := range titles {
		shelf, _ := t.Shelf.(testShelf)
		viewings = append(viewings, p.Begin(t, 1<<len(t.LadderKbps)-1, shelf))
	}
	for sec := 0.0; sec < forSec; sec += segmentSec {
		for _, v := range viewings {
			step := Step{AtSec: fromSec + sec, EndSec: sec + segmentSec, LinkKbps: 50e3, Bound: true, MayRead: true}
			adjust(&step)
			v.Note(step)
		}
		p.Update(fromSec + sec)
	}
	return viewings
}

// audience has ten viewers on title 1, and one on each of ten others.
func audience() []Title {
	titles := slices.Repeat([]Title{title(1)}, 10)
	for id := range uint64(10) {
		titles = append(titles, title(2+id))
	}
	return titles
}

func planned(capacityMbps float64) *Planner {
	return behind(&backhaul.Estimate{CapacityMbps: capacityMbps})
}

func behind(link *backhaul.Estimate) *Planner {
	return New(100e9, func() backhaul.Estimate { return *link })
}

func TestNothingIsPlannedWithRoomOrBeforeTheBackhaulIsKnown(t *testing.T) {
	for _, capacityMbps := range []float64{0, 100} {
		p := planned(capacityMbps)
		v := watch(p, 0, 600, audience()...)[0]
		if guide := v.Guide(nil); p.IsShort() || p.Unlisted(title(2)) != 0 || guide != (agent.Guide{}) || p.StartRead(0) {
			t.Errorf("at %g Mbit/s: %+v", capacityMbps, p.Report(1))
		}
	}
}

func TestAPopularTitleIsWorthAHigherRung(t *testing.T) {
	p := planned(12)
	watch(p, 0, 600, audience()...)
	titles := p.Report(2).Titles
	if popular, other := slices.Max(titles[0].PlannedKbps), slices.Max(titles[1].PlannedKbps); titles[0].Name != "title 1" || popular < 2*other {
		t.Errorf("%+v", titles)
	}
}

// A last digit that differs is enough to send a simulated day, and a training on it, another way.
func TestTheSameDemandGivesExactlyTheSamePrices(t *testing.T) {
	priced := func() prices {
		p := planned(12)
		for id := range uint64(30) {
			watch(p, float64(700*id), float64(40+4*id), title(1+id))
		}
		watch(p, 22_000, 120, audience()...)
		return *p.prices.Load()
	}
	first := priced()
	for range 20 {
		if again := priced(); again != first || again.perKbps == 0 {
			t.Fatalf("%+v, and then %+v", first, again)
		}
	}
}

func TestWhatIsCachedIsPlanned(t *testing.T) {
	p, titles := planned(12), audience()
	shelf, _ := titles[10].Shelf.(testShelf)
	for sec := 0.0; sec < titleSec; sec += segmentSec {
		shelf.Fetch(7, sec)
	}
	watch(p, 0, 600, titles...)
	if cached, other := bits.Len32(p.rungs(titles[10]))-1, bits.Len32(p.rungs(titles[11]))-1; cached != 7 || other >= 7 {
		t.Errorf("the top rung is %d for the cached title, and %d for one like it", cached, other)
	}
	titles[10].Shelf = unread{}
	watch(p, 600, 120, titles...)
	if top := bits.Len32(p.rungs(titles[10])) - 1; top != 7 {
		t.Errorf("the top rung is %d once its playlists have left memory", top)
	}
	titles[10].Shelf = unread{lowest: shelf}
	watch(p, 720, 120, titles...)
	if top := bits.Len32(p.rungs(titles[10])) - 1; top != 7 {
		t.Errorf("the top rung is %d with only the lowest playlist read", top)
	}
}

func TestThoseWhoShareATitleAreNotRationedWhileItsTopRungFits(t *testing.T) {
	for capacityMbps, wantShort := range map[float64]bool{9.5: false, 8: true} {
		p := planned(capacityMbps)
		watch(p, 0, 120, slices.Repeat([]Title{title(1), title(2)}, 6)...) // 8.6 Mbit/s, if each is fetched once
		if p.IsShort() != wantShort || (!wantShort && p.Unlisted(title(1)) != 0) {
			t.Errorf("at %g Mbit/s: %+v", capacityMbps, p.Report(2))
		}
	}
}

func TestOtherTrafficStopsReadsAndThinsNoManifest(t *testing.T) {
	link := &backhaul.Estimate{CapacityMbps: 12, Shared: true}
	p := behind(link)
	watch(p, 0, 120, audience()...)
	if !p.IsShort() || p.Unlisted(title(2)) != 0 || p.StartRead(0) {
		t.Errorf("beside other traffic: %+v", p.Report(2))
	}
	link.Shared = false
	watch(p, 120, 8, audience()...)
	if p.Unlisted(title(2)) == 0 || !p.StartRead(0) {
		t.Errorf("after it: %+v", p.Report(2))
	}
}

func TestAFarOriginWithRoomIsReadOnlyALittleAhead(t *testing.T) {
	p, own := behind(&backhaul.Estimate{RoundTripSec: 0.6}), title(1)
	watch(p, 0, 120, own)
	reads := 0
	for p.StartRead(0) {
		reads++
	}
	if p.IsShort() || p.Unlisted(own) != 0 || reads < 1 || reads > roomySegments {
		t.Errorf("%d reads: %+v", reads, p.Report(1))
	}
}

func TestEveryListingKeepsTheLowestRungAndAllThatArePlanned(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p, titles := planned(rapid.Float64Range(0.1, 50).Draw(t, "mbps")), audience()
		own := slices.Sorted(slices.Values(rapid.SliceOfNDistinct(rapid.Float64Range(50, 40e3), 1, maxRungs, rapid.ID).Draw(t, "ladder")))
		titles[19].LadderKbps, titles[19].Live = own, rapid.Bool().Draw(t, "live")
		watch(p, 0, rapid.Float64Range(1, 130).Draw(t, "sec"), titles...)
		if unlisted := p.Unlisted(titles[19]); unlisted&1 == 1 || unlisted&uint64(p.rungs(titles[19])) != 0 || unlisted>>len(own) != 0 {
			t.Fatalf("unlisted: %b, planned: %b", unlisted, p.rungs(titles[19]))
		}
	})
}

func TestDemandOutlastsARestartAndAClockThatJumps(t *testing.T) {
	db, err := bolt.Open(filepath.Join(t.TempDir(), "index.db"), 0o600, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	before, after := planned(12), planned(12)
	watch(before, 0, 600, audience()...)
	if err := before.Flush(db, true); err != nil {
		t.Fatal(err)
	}
	_ = db.Update(func(tx *bolt.Tx) error { return tx.Bucket(bucketName).Put([]byte("12345678"), []byte("damaged")) })
	if err := after.Load(db); err != nil {
		t.Fatal(err)
	}
	viewings := func(p *Planner) (all []string) {
		for _, t := range p.Report(100).Titles {
			all = append(all, fmt.Sprintf("%s %.2f", t.Name, t.Viewings))
		}
		return all
	}
	if got, want := viewings(after), viewings(before); len(want) != 11 || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	after.Update(365 * 24 * 3600)
	if top := after.Report(1).Titles[0]; top.Viewings < 1.5 {
		t.Errorf("after a year in one step: %+v", top)
	}
}

func TestTwoTitlesThatProveToBeOneShareTheirDemandForGood(t *testing.T) {
	db, err := bolt.Open(filepath.Join(t.TempDir(), "index.db"), 0o600, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	before, after, renamed := planned(12), planned(12), title(99)
	renamed.FormerID = 1
	watch(before, 0, 600, audience()...)
	if got, want := before.rungs(renamed), before.rungs(title(1)); got != want || got == before.rungs(title(98)) {
		t.Errorf("its first viewer is planned %b, and not %b", got, want)
	}
	watch(before, 600, 600, title(1), renamed)
	if err := cmp.Or(before.Flush(db, true), after.Load(db)); err != nil {
		t.Fatal(err)
	}
	for _, p := range []*Planner{before, after} {
		if r := p.demand.find(1); len(p.demand.titles) != 11 || r.ID != 99 || math.Abs(r.watchedSec-12*600) > 60 {
			t.Errorf("%d titles, and %+v", len(p.demand.titles), r)
		}
	}
}

func TestDemandIsBounded(t *testing.T) {
	p := planned(0)
	watch(p, 0, 40, title(0))
	for batch := range uint64(5) {
		var titles []Title
		for id := range uint64(maxTitles / 4) {
			titles = append(titles, title(1+batch*maxTitles+id))
		}
		watch(p, 100*float64(batch+1), 1, titles...)
	}
	if len(p.demand.titles) > maxTitles || p.demand.titles[0] == nil {
		t.Errorf("%d titles are kept; the most watched is %v", len(p.demand.titles), p.demand.titles[0])
	}
}
