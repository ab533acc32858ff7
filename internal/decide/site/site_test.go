package site_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/test/sitetest"
)

// restarted returns a site with what another has saved, beside a damaged record.
func restarted(t *testing.T, before *site.Site) *site.Site {
	t.Helper()
	db, err := bolt.Open(filepath.Join(t.TempDir(), "index.db"), 0o600, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	damage := func(tx *bolt.Tx) error { return tx.Bucket([]byte("demand.v1")).Put([]byte("12345678"), []byte("bad")) }
	after := site.New(func() backhaul.Estimate { return backhaul.Estimate{} })
	if err := errors.Join(before.Flush(db, true), db.Update(damage), after.Load(db)); err != nil {
		t.Fatal(err)
	}
	return after
}

func ladders(s *site.Site) []site.Demand { return s.Snapshot(site.Conditions{}).Ladders }

func viewings(s *site.Site) (all []string) {
	for _, d := range ladders(s) {
		all = append(all, fmt.Sprintf("%s %.1f", d.Name, d.Viewings()))
	}
	return all
}

func TestDemandOutlastsARestartAndAClockThatJumps(t *testing.T) {
	e := sitetest.New(12)
	e.Watch(600, sitetest.Audience()...)
	after := restarted(t, e.Planner.Site)
	if got, want := viewings(after), viewings(e.Planner.Site); len(want) != 11 || !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	after.Update(365 * 24 * 3600)
	if top := ladders(after)[0]; top.Viewings() < 1.5 {
		t.Errorf("after a year in one step: %+v", top)
	}
}

func TestTwoLaddersThatProveToBeOneShareTheirDemandForGood(t *testing.T) {
	e, renamed := sitetest.New(12), sitetest.Ladder(99)
	renamed.FormerID = 1
	e.Watch(600, sitetest.Audience()...)
	p := e.Planner.Plan()
	if got, want := p.Rungs(renamed), p.Rungs(sitetest.Ladder(1)); got != want || got == p.Rungs(sitetest.Ladder(98)) {
		t.Errorf("its first viewer is planned %b, and not %b", got, want)
	}
	e.Watch(600, sitetest.Ladder(1), renamed)
	for _, s := range []*site.Site{e.Planner.Site, restarted(t, e.Planner.Site)} {
		if all := ladders(s); len(all) != 11 || all[10].ID != 99 || all[10].Viewings() < 11.9 {
			t.Error(viewings(s))
		}
	}
}

func TestDemandIsBounded(t *testing.T) {
	const mostLadders = 20_000
	e := sitetest.New(0)
	e.Watch(40, sitetest.Ladder(1))
	for batch := range uint64(5) {
		var batchLadders []site.Ladder
		for id := range uint64(mostLadders / 4) {
			l := sitetest.Ladder(2 + batch*mostLadders + id)
			l.Cache = nil
			batchLadders = append(batchLadders, l)
		}
		e.Watch(1, batchLadders...)
	}
	if all := ladders(e.Planner.Site); len(all) > mostLadders || all[0].ID != 1 {
		t.Errorf("%d ladders are kept, and the first is %+v", len(all), all[0])
	}
}
