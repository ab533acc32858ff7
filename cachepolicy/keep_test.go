package cachepolicy

import (
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func TestPinnedObjectsAreNoVictimsWhileOthersAreCached(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const limitBytes = 300
		l, sizes, pinned := New(Config{CapacityBytes: 1000}), map[Key]int64{}, map[Key]bool{}
		for range rapid.IntRange(1, 200).Draw(t, "steps") {
			switch key := (Key{rapid.ByteRange(0, 40).Draw(t, "key")}); rapid.IntRange(0, 5).Draw(t, "step") {
			case 0, 1:
				sizes[key] = rapid.Int64Range(1, 20).Draw(t, "size")
				l.Add(key, sizes[key], Place{}, 0)
			case 2, 3:
				if l.Pin(key, limitBytes) {
					pinned[key] = true
				}
			case 4:
				l.Unpin(key)
				delete(pinned, key)
			default:
				l.Remove(key)
				delete(pinned, key)
				delete(sizes, key)
			}
			pinnedBytes := int64(0)
			for key := range pinned {
				pinnedBytes += sizes[key]
			}
			victim, found := l.Victim(1)
			if l.PinnedBytes() != pinnedBytes || found != (len(sizes) > 0) || (found && sizes[victim] == 0) ||
				(pinned[victim] && len(pinned) < len(sizes)) {
				t.Fatalf("%d bytes are kept, want %d; the victim is %v", l.PinnedBytes(), pinnedBytes, victim[0])
			}
		}
	})
}

func TestDeferredLedgerLosesNoCreditAndHitsDoNotWaitForIt(t *testing.T) {
	l, key := New(Config{Deferred: true, CapacityBytes: 1e9}), Key{1}
	l.Add(key, 1, Place{}, 0)
	var viewers sync.WaitGroup
	l.mu.Lock() // as during an eviction or a flush
	for viewer := range uint64(4) {
		viewers.Go(func() {
			for n := range 500 {
				l.WatchHit(viewer+1, Place{Title: 1, PositionSec: float64(n)}, false, key, 0)
				l.Outlook(viewer+1, Place{Title: 1}, 0)
			}
		})
	}
	viewers.Wait()
	l.mu.Unlock()
	for range 20 * maxQueued {
		l.Credit(key, 1, true, 0)
	}
	if utility, _ := l.Utility(key, 0); utility != 2000+20*maxQueued {
		t.Errorf("the utility is %g", utility)
	}
	if followers := l.Outlook(9, Place{Title: 1, PositionSec: 500}, 0).Followers; followers < 3 {
		t.Errorf("%g viewers are just behind, want nearly 4", followers)
	}
	if followers := l.Outlook(9, Place{Title: 1, PositionSec: 400}, 0).Followers; followers != 0 {
		t.Errorf("%g viewers are behind a place that all have passed", followers)
	}
}

func TestProtectionOutlastsAReplacement(t *testing.T) {
	l, episode, other := New(Config{Order: ByRecency}), Key{1}, Key{2}
	l.Add(episode, 10, Place{}, 0)
	l.Protect(episode, true)
	l.Add(episode, 12, Place{}, 1)
	l.Add(other, 10, Place{}, 2)
	if victim, _ := l.Victim(3); victim != other {
		t.Error("the pinned object is the victim")
	}
}
