package store_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/httpcache"
	"github.com/nearhit/nearhit/internal/store"
)

func url(n int) string { return fmt.Sprint("http://origin/", n) }

func heapBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func open(b *testing.B, dir string, db *bolt.DB, objects int) *store.Store {
	b.Helper()
	ledger, err := cachepolicy.Load(db, cachepolicy.Config{CapacityBytes: int64(objects) * 4096})
	check(b, err)
	s, err := store.Open(store.Config{Dir: dir, CapacityBytes: int64(objects) * 4096, Ledger: ledger, Logger: slog.Default()})
	check(b, err)
	return s
}

func put(b *testing.B, s *store.Store, n int) {
	b.Helper()
	fill, err := s.Create(store.KeyOf(url(n)), 100)
	check(b, err)
	defer fill.File.Close()
	check(b, fill.Append(make([]byte, 100)))
	place, nowSec := cachepolicy.Place{Title: uint64(n/1000 + 1), PositionSec: float64(n % 1000), Switchable: true}, float64(time.Now().Unix())
	s.Ledger.Watch(place.Title, place, n%1000 == 0, nowSec)
	check(b, fill.Commit(&httpcache.Response{URL: url(n), Status: 200}, place))
}

// It needs 5 GB of disk. There is no memory tier, so every hit opens a file; an eviction includes storing what takes its place.
func BenchmarkScale(b *testing.B) {
	for _, objects := range []int{100_000, 1_000_000} {
		dir := b.TempDir()
		db, err := bolt.Open(filepath.Join(dir, "index.db"), 0o600, nil)
		check(b, err)
		s := open(b, dir, db, objects)
		for n := range objects {
			put(b, s, n)
		}
		check(b, s.Ledger.Flush(db))
		check(b, s.MarkClean())
		*s = store.Store{} // or it would count as the baseline
		syscall.Sync()     // or the writing of all those files would be timed
		emptyBytes, startedAt := heapBytes(), time.Now()
		s = open(b, dir, db, objects)
		startSec, next := time.Since(startedAt).Seconds(), objects
		rng := rand.New(rand.NewPCG(1, 1))
		for n := range objects { // as after running for a while: each file has been checked once
			s.Get(store.KeyOf(url(n))).Close()
		}
		b.Run(fmt.Sprint("hit/", objects), func(b *testing.B) {
			for b.Loop() {
				key := store.KeyOf(url(rng.IntN(objects)))
				s.Get(key).Close()
				s.Ledger.Credit(key, 1, true, float64(startedAt.Unix()))
			}
			b.ReportMetric(startSec, "start-up-s")
		})
		b.Run(fmt.Sprint("choose-victim/", objects), func(b *testing.B) {
			for b.Loop() {
				s.Ledger.Victim(float64(startedAt.Unix()))
			}
		})
		syscall.Sync()
		b.Run(fmt.Sprint("evict/", objects), func(b *testing.B) {
			for ; b.Loop(); next++ {
				put(b, s, next)
			}
			check(b, s.Ledger.Flush(db))
			b.ReportMetric((heapBytes()-emptyBytes)/float64(objects), "heap-B/object")
		})
		check(b, db.Close())
	}
}
