package cachepolicy_test

import (
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/cachepolicy"
)

type key = cachepolicy.Key

func Example() {
	ledger := cachepolicy.New(cachepolicy.Config{CapacityBytes: 2000})
	for name, probability := range map[byte]float64{'a': 0.9, 'b': 0.1} {
		ledger.Add(cachepolicy.Key{name}, 1000, cachepolicy.Place{}, 0)
		ledger.Credit(cachepolicy.Key{name}, probability, false, 0)
	}
	victim, _ := ledger.Victim(10)
	fmt.Printf("evict %c\n", victim[0])
	// Output: evict b
}

func wantVictim(t *testing.T, l *cachepolicy.Ledger, nowSec float64, want byte) {
	t.Helper()
	if got, _ := l.Victim(nowSec); got[0] != want {
		t.Errorf("evicts %c, want %c", got[0], want)
	}
}

func TestYesterdaysHitCanLeave(t *testing.T) {
	for order, want := range map[cachepolicy.Order]byte{
		cachepolicy.ByPolicy:   'o',
		cachepolicy.ByRecency:  'o',
		cachepolicy.ByRequests: 'n',
	} {
		l := cachepolicy.New(cachepolicy.Config{Order: order, CapacityBytes: 2000})
		l.Add(key{'o'}, 1000, cachepolicy.Place{}, 0)
		for range 500 {
			l.Credit(key{'o'}, 1, true, 0)
		}
		l.Add(key{'n'}, 1000, cachepolicy.Place{}, 86400)
		l.Credit(key{'n'}, 1, true, 86400)
		wantVictim(t, l, 86400, want)
	}
}

func TestNewEdgeExpectsNoMoreViewersThanItHasSeen(t *testing.T) {
	l, start := cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e12}), cachepolicy.Place{Title: 1}
	for viewer := uint64(1); viewer <= 3; viewer++ {
		l.Watch(viewer, start, true, 0)
		if got := l.Outlook(viewer, start, 5).Reuse; math.Abs(got-float64(viewer)) > 0.01 {
			t.Errorf("after %d sessions it expects %.2f more", viewer, got)
		}
	}
}

func TestWhatAViewerWillReachOrNothingCanReplaceStays(t *testing.T) {
	at := func(sec float64) cachepolicy.Place {
		return cachepolicy.Place{Title: 1, PositionSec: sec, Switchable: true}
	}
	l := cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e4})
	l.Watch(1, at(100), true, 0)
	l.Add(key{'b'}, 1000, at(96), 0)
	l.Add(key{'a'}, 1000, at(108), 0)
	wantVictim(t, l, 1, 'b')
	l.Remove(key{'b'})
	l.Add(key{'s'}, 1000, at(104), 0)
	wantVictim(t, l, 1, 'a')
	l.Add(key{'S'}, 1500, at(104), 0)
	wantVictim(t, l, 1, 's')
}

func TestAnyHistoryIsSavedWhole(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	rapid.Check(t, func(t *rapid.T) {
		l, _ := cachepolicy.Load(db, cachepolicy.Config{})
		want, nowSec := l.Sizes(), 0.0
		for range rapid.IntRange(0, 40).Draw(t, "steps") {
			k := key{rapid.ByteMax(8).Draw(t, "key")}
			nowSec += 100
			switch rapid.IntRange(0, 3).Draw(t, "step") {
			case 0:
				want[k] = rapid.Int64Range(0, 1e9).Draw(t, "size")
				l.Add(k, want[k], cachepolicy.Place{Title: 1, Switchable: true}, nowSec)
			case 1:
				delete(want, k)
				l.Remove(k)
			case 2:
				l.Credit(k, 0.5, true, nowSec)
			default:
				_ = l.Flush(db)
			}
		}
		_ = l.Flush(db)
		again, err := cachepolicy.Load(db, cachepolicy.Config{})
		if err != nil || !maps.Equal(again.Sizes(), want) || again.UsedBytes() != l.UsedBytes() {
			t.Fatal(again.Sizes(), want, err)
		}
		for k := range want {
			before, _ := l.Utility(k, nowSec)
			if after, _ := again.Utility(k, nowSec); math.Abs(after-before) > 1e-12 {
				t.Fatalf("utility %g became %g", before, after)
			}
		}
	})
}
