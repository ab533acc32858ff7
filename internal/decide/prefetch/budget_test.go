package prefetch_test

import (
	"reflect"
	"testing"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
)

func TestBudgetLimitsAndAccounts(t *testing.T) {
	b := prefetch.Budget{RoomBytes: 5e6, LimitMbps: 1}
	fetch := func(name byte, tookSec, nowSec float64) bool {
		f := prefetch.Fetch{Key: cachepolicy.Key{name}, SizeBytes: 1e6, SegmentSec: 4}
		if !b.Begin(f, nowSec) {
			return false
		}
		b.End(f, 1e6, tookSec, nowSec+tookSec)
		return true
	}
	allows := func(what string, busy bool, nowSec float64, wantBytes int64, wantBackhaul bool) {
		t.Helper()
		storageBytes, backhaulBytes := b.Allowance(busy, nowSec)
		if storageBytes != wantBytes || (backhaulBytes > 0) != wantBackhaul {
			t.Errorf("%s: %d bytes of storage, %d of backhaul", what, storageBytes, backhaulBytes)
		}
	}
	if !fetch('a', 0, 100) || !fetch('b', 0, 100) || fetch('c', 0, 100) {
		t.Error("a burst of 10 Mbit allows two fetches of 8")
	}
	allows("the rate is spent", false, 101, 3e6, false)
	allows("it has been earned again", false, 107, 3e6, true)
	allows("viewers are slowed", true, 107, 3e6, false)
	b.Served(cachepolicy.Key{'a'}, true)
	fetch('c', 3, 130)
	allows("a prefetch was slow", false, 140, 3e6, false)
	allows("b was not used in time", false, 230, 4e6, true)
	if got := b.Totals(); got != (prefetch.Totals{FetchedBytes: 3e6, UsedBytes: 1e6, WastedBytes: 1e6}) {
		t.Errorf("%+v", got)
	}
}

func TestWithoutBackhaulWishesGoToNeighboursOrTheTranscoder(t *testing.T) {
	next := func(segment byte, local, nearby uint32) prefetch.Expected {
		return prefetch.Expected{
			Segment:    cachepolicy.Key{segment},
			SegmentSec: 2,
			LadderKbps: []float64{1, 2, 3},
			Local:      local,
			Nearby:     nearby,
		}
	}
	expected := []prefetch.Expected{
		next(0, 0, 0), next(2, 0b100, 0), next(4, 0, 0b001), next(4, 0, 0b001), next(6, 0b001, 0),
	}
	got := prefetch.PlanWindow(expected, prefetch.Node{StorageBytes: 1e6, Transcodes: 1}, false)
	if want := []prefetch.Task{{Index: 2, FromRung: 0}, {Index: 1, FromRung: 2}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
