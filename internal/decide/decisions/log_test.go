package decisions

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func openLog(tb testing.TB, retention Retention) *Log {
	tb.Helper()
	l, err := Open(tb.TempDir(), retention, slog.Default())
	if err != nil {
		tb.Fatal(err)
	}
	_ = l.File.Use(func(db *bolt.DB) error { db.NoSync = true; return nil })
	tb.Cleanup(func() { l.File.Close() })
	return l
}

var roomy = Retention{MaxAge: 1000 * time.Hour, MaxBytes: 1e11}

// nth is one of 100 records a second, by 400 viewers at a time who each watch 250 segments.
func nth(n int) Record {
	viewer := n/100_000*400 + n%400
	return Record{
		Time:       epoch.Add(time.Duration(n) * 10 * time.Millisecond),
		RequestID:  fmt.Sprint("r", n),
		Viewer:     fmt.Sprint("viewer-", viewer),
		Title:      fmt.Sprint("/title-", viewer%7),
		Action:     []agent.Action{agent.Hit, agent.Virtual, agent.Fetch}[n%3],
		LadderKbps: []float64{350, 600, 1000},
	}
}

func fill(tb testing.TB, l *Log, count, perFlush int) (records []Record) {
	tb.Helper()
	for n := range count {
		r := nth(n)
		l.Append(&r, r.Time.Add(time.Second))
		if count <= 100_000 {
			records = append(records, r)
		}
		if n%perFlush == 0 || n == count-1 {
			if err := l.Flush(r.Time); err != nil {
				tb.Fatal(err)
			}
		}
	}
	return records
}

func ids(tb testing.TB, l *Log, f Filter, order Order) (found []int64) {
	tb.Helper()
	err := l.Scan(tb.Context(), f, order, func(r *Record) bool { found = append(found, r.ID); return true })
	if err != nil {
		tb.Fatal(err)
	}
	return found
}

func TestIndexedQueriesEqualAPlainScan(outer *testing.T) {
	l := openLog(outer, roomy)
	all := fill(outer, l, 3000, 7) // several epochs
	rapid.Check(outer, func(t *rapid.T) {
		some := func() *Record { return &all[rapid.IntRange(0, len(all)-1).Draw(t, "record")] }
		var f Filter
		for _, narrow := range []func(){
			func() { f.Viewer = some().Viewer }, func() { f.Title = some().Title }, func() { f.Since = some().Time },
			func() { f.Until = some().Time },
			func() { f.After = some().ID }, func() { f.Before = some().ID },
			func() { f.Actions = []agent.Action{some().Action} },
		} {
			if rapid.IntRange(0, 2).Draw(t, "narrow") == 2 {
				narrow()
			}
		}
		var want []int64
		for _, r := range all {
			if f.Selects(&r) && r.ID > f.After && (f.Before == 0 || r.ID < f.Before) {
				want = append(want, r.ID)
			}
		}
		backwards := ids(outer, l, f, NewestFirst)
		slices.Reverse(backwards)
		if !slices.Equal(ids(outer, l, f, OldestFirst), want) || !slices.Equal(backwards, want) {
			t.Fatalf("%+v: got %d records, want %d", f, len(backwards), len(want))
		}
	})
}

func TestRetentionKeepsTheNewest(t *testing.T) {
	for _, retention := range []Retention{{MaxAge: time.Minute, MaxBytes: 1e9}, {MaxAge: time.Hour, MaxBytes: 1e6}} {
		l := openLog(t, retention)
		all := fill(t, l, 40_000, 500)
		kept := ids(t, l, Filter{}, NewestFirst)
		if len(kept) < 4000 || len(kept) > 12_000 || kept[0] != all[len(all)-1].ID {
			t.Errorf("%+v keeps %d records", retention, len(kept))
		}
	}
}

func TestWhatCannotBeWrittenIsCounted(t *testing.T) {
	l, r := openLog(t, roomy), nth(0)
	l.flushMu.Lock() // a write that never ends
	for range maxQueuedBlocks*recordsPerBlock + 5 {
		l.Append(&r, epoch)
	}
	if l.Dropped() != 5 {
		t.Errorf("dropped %d", l.Dropped())
	}
}

func TestALogWithAnImpossibleIDIsSetAside(t *testing.T) {
	for _, key := range [][]byte{idKey(-1), idKey(1 << 61), {1}} {
		damaged := openLog(t, roomy)
		err := damaged.File.Use(func(db *bolt.DB) error {
			return db.Update(func(tx *bolt.Tx) error {
				blocks, _, _ := bucketsOf(tx)
				return blocks.Put(key, []byte{0})
			})
		})
		if err = errors.Join(err, damaged.File.Close()); err != nil {
			t.Fatal(err)
		}
		l, err := Open(damaged.dir, roomy, slog.Default())
		if err != nil {
			t.Fatal(err)
		}
		r := nth(0)
		l.Append(&r, epoch)
		if r.ID != epoch.UnixMicro() || l.File.SetAside(time.Minute) == "" || l.Close() != nil {
			t.Errorf("after the key %x, the next ID is %d", key, r.ID)
		}
	}
}

func BenchmarkQuery(b *testing.B) {
	for _, count := range []int{500_000, 5_000_000} {
		l := openLog(b, roomy)
		fill(b, l, count, 5000)
		middle := nth(count/2 + 1)
		for name, f := range map[string]Filter{
			"viewer": {Viewer: middle.Viewer},
			"minute": {Since: middle.Time, Until: middle.Time.Add(time.Minute)},
		} {
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				for b.Loop() {
					b.ReportMetric(float64(len(ids(b, l, f, OldestFirst))), "records")
				}
			})
		}
	}
}
