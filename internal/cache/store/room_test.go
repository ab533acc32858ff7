package store_test

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

func TestFillsDeleteSideBySideAndWaitForTheirRoom(t *testing.T) {
	for name, bodyBytes := range map[string][]int{
		"a victim each":       {100, 100},
		"one victim for both": {blockBytes + 100},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				checkFillsWait(t, bodyBytes)
			})
		})
	}
}

const blockBytes = 4096

// checkFillsWait fills a cache of two blocks with such bodies, and adds two more while the disk is slow to delete.
func checkFillsWait(t *testing.T, bodyBytes []int) {
	s, err := store.Open(store.Config{
		Dir:           t.TempDir(),
		CapacityBytes: 2 * blockBytes,
		Ledger:        cachepolicy.New(cachepolicy.Config{}),
		Logger:        slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	var deleting, begun atomic.Int64
	slowDisk := make(chan struct{})
	s.OnChange = func(_ store.Key, stored bool) {
		if !stored {
			deleting.Add(1)
			<-slowDisk
		}
	}
	put := func(n, sizeBytes int) {
		f, err := s.Create(store.KeyOf(url(n)), int64(sizeBytes), false)
		if err != nil {
			t.Error(err)
			return
		}
		defer f.File.Close()
		begun.Add(1)
		if f.Append(make([]byte, sizeBytes)) != nil ||
			f.Commit(&httpcache.Response{URL: url(n), Status: 200}, cachepolicy.Place{}) != nil {
			t.Errorf("object %d was not stored", n)
		}
	}
	for n, sizeBytes := range bodyBytes {
		put(n, sizeBytes)
	}
	begun.Store(0)
	go put(10, 100)
	go put(11, 100)
	synctest.Wait()
	if deleting.Load() != int64(len(bodyBytes)) || begun.Load() != 0 {
		t.Errorf("%d deletions are under way, and %d fills have begun", deleting.Load(), begun.Load())
	}
	close(slowDisk)
	synctest.Wait()
	if !s.Has(store.KeyOf(url(10))) || !s.Has(store.KeyOf(url(11))) ||
		s.Ledger.UsedBytes() != 2*blockBytes {
		t.Errorf("the new objects did not take the room: %d bytes are used", s.Ledger.UsedBytes())
	}
}
