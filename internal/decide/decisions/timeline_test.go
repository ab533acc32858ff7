package decisions

import (
	"path/filepath"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
)

func TestTimelineKeepsAWeekAcrossRestartsAndNoMore(t *testing.T) {
	db, err := bolt.Open(filepath.Join(t.TempDir(), "index.db"), 0o600, &bolt.Options{NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	now := time.Date(2026, 1, 1, 0, 0, 1, 0, time.UTC)
	var b *Board
	for range 9 { // days, with a restart on each, and a byte a second
		b = NewBoard(now)
		if err := b.Load(db); err != nil {
			t.Fatal(err)
		}
		for minute := range int64(24 * 60) {
			now = now.Add(time.Minute)
			b.Tick(now, Traffic{BackhaulBytes: 60 * (minute + 1)})
			if minute%7 == 0 || minute == 24*60-1 {
				_ = b.Flush(db, false)
			}
		}
	}
	b = NewBoard(now)
	_ = b.Load(db)
	for _, span := range []time.Duration{time.Hour, 24 * time.Hour, MaxSpan, 2 * MaxSpan} {
		var total Sums
		points := b.Timeline(span, 120)
		for _, p := range points {
			total.add(p.Sums, 1)
		}
		extraSec := total.Seconds - min(span, MaxSpan).Seconds()
		if extraSec < 0 || extraSec > 300 || float64(total.BackhaulBytes) != total.Seconds || len(points) > 122 {
			t.Errorf("%s: %d points add up to %+v", span, len(points), total)
		}
	}
}
