package store_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

func url(n int) string { return fmt.Sprint("http://origin/", n) }

func heapBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first leaves what is in pools, such as bbolt's pages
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
	s, err := store.Open(store.Config{
		Dir:           dir,
		CapacityBytes: int64(objects) * 4096,
		Ledger:        ledger,
		Logger:        slog.Default(),
	})
	check(b, err)
	return s
}

func put(b *testing.B, s *store.Store, n int) {
	b.Helper()
	fill, err := s.Create(store.KeyOf(url(n)), 100, false)
	check(b, err)
	defer fill.File.Close()
	check(b, fill.Append(make([]byte, 100)))
	place := cachepolicy.Place{Title: uint64(n/1000 + 1), PositionSec: float64(n % 1000), Switchable: true}
	nowSec := float64(time.Now().Unix())
	s.Ledger.Watch(place.Title, place, n%1000 == 0, nowSec)
	check(b, fill.Commit(&httpcache.Response{URL: url(n), Status: 200}, place))
}

// A fullStore has no room for another object.
type fullStore struct {
	*store.Store
	objects, next int
}

// fill makes a store, opens it anew, and reports what that takes.
func fill(b *testing.B, objects int) *fullStore {
	b.Helper()
	dir := b.TempDir()
	db, err := bolt.Open(filepath.Join(dir, "index.db"), 0o600, nil)
	check(b, err)
	defer db.Close()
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
	b.ReportMetric(time.Since(startedAt).Seconds(), fmt.Sprint("start-up-s/", objects))
	for n := range objects { // as after running for a while: each file has been checked once
		s.Get(store.KeyOf(url(n))).Close()
	}
	f := &fullStore{s, objects, objects}
	for range objects / 1000 {
		f.evict(b)
	}
	check(b, s.Ledger.Flush(db))
	b.ReportMetric((heapBytes()-emptyBytes)/float64(objects), fmt.Sprint("heap-B/object/", objects))
	return f
}

func (f *fullStore) evict(b *testing.B) {
	put(b, f.Store, f.next)
	f.next++
}

// diskReadBytes returns how much this process has read that was not in the page cache.
func diskReadBytes(b *testing.B) float64 {
	b.Helper()
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return 512 * float64(usage.Inblock)
}

// compare reports the median over rounds, in which the two stores take turns. A round is short and
// begins with a sync, so that in both the victims are files that have reached the disk, as they are in use.
// A long one would let the small store evict what it has just written, which costs far less.
func compare(b *testing.B, name string, small, large *fullStore, times int, work func(*fullStore)) {
	b.Helper()
	const rounds = 21
	var smallSec, ratios []float64
	var readBytes [2]float64
	for range rounds {
		var sec [2]float64
		for i, f := range []*fullStore{small, large} {
			syscall.Sync()
			readBefore, startedAt := diskReadBytes(b), time.Now()
			for range times {
				work(f)
			}
			sec[i] = time.Since(startedAt).Seconds() / float64(times)
			readBytes[i] += (diskReadBytes(b) - readBefore) / float64(rounds*times)
		}
		smallSec, ratios = append(smallSec, sec[0]), append(ratios, sec[1]/sec[0])
	}
	slices.Sort(smallSec)
	slices.Sort(ratios)
	b.ReportMetric(1e6*smallSec[rounds/2], fmt.Sprint(name, "-µs/", small.objects))
	b.ReportMetric(ratios[rounds/2], name+"-ratio")
	b.ReportMetric(readBytes[0], fmt.Sprint(name, "-disk-B/", small.objects))
	b.ReportMetric(readBytes[1], fmt.Sprint(name, "-disk-B/", large.objects))
}

// It needs 5 GB of disk. There is no memory tier, so every hit opens a file; an eviction includes storing what takes
// its place.
func BenchmarkScale(b *testing.B) {
	small, large := fill(b, 100_000), fill(b, 1_000_000)
	rng, nowSec := rand.New(rand.NewPCG(1, 1)), float64(time.Now().Unix())
	compare(b, "hit", small, large, 10_000, func(f *fullStore) {
		key := store.KeyOf(url(rng.IntN(f.objects)))
		if o := f.Get(key); o != nil { // one in a thousand has been evicted
			o.Close()
		}
		f.Ledger.Credit(key, 1, true, nowSec)
	})
	compare(b, "choose-victim", small, large, 10_000, func(f *fullStore) { f.Ledger.Victim(nowSec) })
	compare(b, "evict", small, large, 1000, func(f *fullStore) { f.evict(b) })
	b.ReportMetric(0, "ns/op") // that of the whole says nothing
}
