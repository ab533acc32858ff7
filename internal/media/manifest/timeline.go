package manifest

import (
	"errors"
	"math"
	"sort"
	"strconv"
)

// maxTicks leaves room to add two times without overflow.
const maxTicks = 1 << 61

// A run is segments of one duration in a row. It is computed on, never expanded.
type run struct{ number, time, duration, count int64 }

// A timeline places a DASH rendition's segments.
type timeline struct {
	runs           []run // rising in number and time
	timescale      float64
	offsetTicks    int64
	periodStartSec float64
	listed         bool // in a SegmentTimeline
}

// A slot is one segment of a timeline.
type slot struct{ number, time, duration int64 }

// newTimeline reads the addressing attributes. periodSec is NaN for an open period.
func newTimeline(addressing levels, periodStartSec, periodSec float64, b *budget) (*timeline, error) {
	t := &timeline{
		timescale: float64(max(1, addressing.integer("timescale", 1))), periodStartSec: periodStartSec,
		offsetTicks: min(addressing.integer("presentationTimeOffset", 0), maxTicks),
	}
	entries := addressing.nearest("SegmentTimeline").nearest("S")
	durationTicks := min(addressing.integer("duration", 0), maxTicks)
	exact := addressing.decimal("duration")
	if len(entries) == 0 && exact > 0 && exact != math.Round(exact) && max(float64(t.offsetTicks), exact) < 1<<40 {
		const finer = 1_000_000
		t.timescale = finer * t.timescale
		t.offsetTicks = finer * t.offsetTicks
		durationTicks = int64(math.Round(finer * exact))
	}
	endTicks := int64(maxTicks)
	if !math.IsNaN(periodSec) {
		endTicks = t.offsetTicks + int64(min(math.Round(periodSec*t.timescale), maxTicks-float64(t.offsetTicks)))
	}
	next := run{number: min(addressing.integer("startNumber", 1), maxTicks)}
	endNumber := min(addressing.integer("endNumber", maxTicks), maxTicks) + 1 // the first that is not there
	t.listed = len(entries) > 0
	if len(entries) == 0 {
		next.time, next.duration = t.offsetTicks, durationTicks
		// A list of one file lasts as long as its period.
		if next.duration == 0 && len(addressing.nearest("SegmentURL")) == 1 {
			next.duration = max(1, min(endTicks-next.time, maxTicks/2))
		}
		if next.duration == 0 {
			return nil, errors.New("no segment durations")
		}
		next.count = min(ceilDivide(endTicks-next.time, next.duration), max(0, endNumber-next.number))
		t.runs = []run{next}
		return t, nil
	}
	if err := b.spend(0, len(entries), ""); err != nil {
		return nil, err
	}
	for i := range entries {
		s, r := entries[i:i+1], next
		r.number, r.time, r.duration = s.integer("n", next.number), s.integer("t", next.time), s.integer("d", 0)
		if r.duration == 0 || max(r.time, r.number, r.duration) > maxTicks || r.number < next.number ||
			(i > 0 && r.time <= t.runs[i-1].time) {
			return nil, errors.New("its SegmentTimeline does not run forwards")
		}
		repeats, _ := strconv.ParseInt(s.attr("r"), 10, 62)
		r.count = repeats + 1
		if repeats < 0 {
			untilTicks := entries[i+1:min(i+2, len(entries))].integer("t", endTicks)
			r.count = ceilDivide(untilTicks-r.time, r.duration)
		}
		r.count = min(r.count, (maxTicks-r.time)/r.duration, max(0, endNumber-r.number))
		t.runs = append(t.runs, r)
		next = run{number: r.number + r.count, time: r.time + r.count*r.duration}
	}
	return t, nil
}

func ceilDivide(a, b int64) int64 { return max(0, (a+b-1)/b) }

func (r run) slot(index int64) (slot, bool) {
	return slot{r.number + index, r.time + index*r.duration, r.duration}, index < r.count
}

func (t *timeline) byNumber(number int64) (slot, bool) {
	i := sort.Search(len(t.runs), func(i int) bool { return t.runs[i].number > number }) - 1
	if i < 0 {
		return slot{}, false
	}
	return t.runs[i].slot(number - t.runs[i].number)
}

// byTime returns the slot that covers a time.
func (t *timeline) byTime(ticks int64) (slot, bool) {
	i := sort.Search(len(t.runs), func(i int) bool { return t.runs[i].time > ticks }) - 1
	if i < 0 {
		return slot{}, false
	}
	return t.runs[i].slot((ticks - t.runs[i].time) / t.runs[i].duration)
}

func (t *timeline) bySeconds(atSec float64) (slot, bool) {
	ticks := math.Floor((atSec - t.periodStartSec) * t.timescale)
	if !(math.Abs(ticks) < maxTicks) {
		return slot{}, false
	}
	return t.byTime(int64(ticks) + t.offsetTicks)
}

func (t *timeline) segment(s slot, url, initURL string) Segment {
	return Segment{
		URL:         url,
		InitURL:     initURL,
		StartSec:    t.periodStartSec + float64(s.time-t.offsetTicks)/t.timescale,
		DurationSec: float64(s.duration) / t.timescale,
	}
}
