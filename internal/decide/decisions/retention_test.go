package decisions

import (
	"testing"
	"time"
)

func TestClockThatJumpsErasesAndHidesNothing(t *testing.T) {
	const day = 24 * time.Hour
	for name, jump := range map[string]time.Duration{
		"a year ahead": 365 * day,
		"an hour back": -time.Hour,
		"back to 1970": -56 * 365 * day,
	} {
		t.Run(name, func(t *testing.T) {
			l := openLog(t, Retention{MaxAge: 7 * day, MaxBytes: 1e9})
			write := func(at time.Time) {
				l.Append(&Record{Time: at, Viewer: "a"}, at)
				if err := l.Flush(at); err != nil {
					t.Fatal(err)
				}
			}
			later := epoch.Add(10 * time.Minute)
			for _, at := range []time.Time{
				epoch.Add(-3 * day), epoch, epoch.Add(jump), epoch.Add(jump + time.Second), later,
			} {
				write(at)
			}
			if all := ids(t, l, Filter{}, OldestFirst); len(all) != 5 {
				t.Errorf("%d of 5 records are left", len(all))
			}
			found := ids(t, l, Filter{Since: later, Until: later.Add(time.Minute), Viewer: "a"}, NewestFirst)
			if len(found) != 1 {
				t.Errorf("%d records are found after the clock is right again", len(found))
			}
			for at := later.Add(8 * day); at.Before(later.Add(9*day + time.Hour)); at = at.Add(time.Minute) {
				_ = l.Flush(at)
			}
			if all := ids(t, l, Filter{}, OldestFirst); len(all) != 0 {
				t.Errorf("%d records have outlasted their age", len(all))
			}
		})
	}
}

func TestTimelineOutlastsAMomentAYearAhead(t *testing.T) {
	b := NewBoard(epoch)
	for n, at := range []time.Time{epoch.Add(time.Hour), epoch.AddDate(1, 0, 0), epoch.Add(2 * time.Hour)} {
		b.Tick(at, Traffic{SentBytes: int64(n + 1)})
	}
	if points := b.Timeline(MaxSpan, 100); len(points) != 2 || !points[1].End.Equal(epoch.Add(2*time.Hour)) {
		t.Errorf("%+v", points)
	}
}
