package decisions

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
)

const (
	// TickInterval is the resolution of the timeline's last hour.
	TickInterval = 2 * time.Second
	// MaxSpan is how far back it reaches.
	MaxSpan = 7 * 24 * time.Hour
)

// A Point is the sums of the time up to End. Its Seconds leave out any in which the edge did not run.
type Point struct {
	End time.Time `json:"end"`
	Sums
}

// A track is the timeline at one resolution.
type track struct {
	step, kept time.Duration
	points     []Point
	unsaved    int // the last so many
}

// merge adds p to the last point if both end within the same step of the clock.
func merge(points []Point, p Point, step time.Duration) []Point {
	if len(points) == 0 || p.End.Truncate(step).After(points[len(points)-1].End) {
		return append(points, p)
	}
	last := &points[len(points)-1]
	last.add(p.Sums, 1)
	if p.End.After(last.End) { // the clock may have been set back
		last.End = p.End
	}
	return points
}

func (t *track) add(p Point) {
	const mostAhead = 2 * time.Hour // what is later still is from a clock that was wrong
	t.points = t.points[:len(t.points)-len(t.since(p.End.Add(mostAhead)))]
	before := len(t.points)
	p.End = p.End.Round(0) // only the wall clock means anything after a restart
	t.points = merge(t.points, p, t.step)
	t.unsaved = max(1, t.unsaved+len(t.points)-before)
	// by count, so that a clock that jumps ahead erases nothing
	t.points = t.points[max(0, len(t.points)-int(t.kept/t.step)-1):]
	t.unsaved = min(t.unsaved, len(t.points))
}

func (t *track) since(start time.Time) []Point {
	i, _ := slices.BinarySearchFunc(t.points, start, func(p Point, start time.Time) int { return p.End.Compare(start) })
	return t.points[i:]
}

// Timeline returns the last span, oldest first, merged into about maxPoints.
func (b *Board) Timeline(span time.Duration, maxPoints int) []Point {
	b.mu.Lock()
	defer b.mu.Unlock()
	t := &b.fine
	if span > t.kept {
		t = &b.coarse
	}
	span = min(span, MaxSpan)
	points := t.since(b.tickedAt.Add(-span))
	if len(points) > 0 {
		span = b.tickedAt.Sub(points[0].End)
	}
	merged := []Point{}
	step := (span / time.Duration(maxPoints)).Truncate(t.step) + t.step
	for _, p := range points {
		merged = merge(merged, p, step)
	}
	return merged
}

// Sum returns the totals of the last span.
func (b *Board) Sum(span time.Duration) (sum Sums) {
	for _, p := range b.Timeline(span, 1) {
		sum.add(p.Sums, 1)
	}
	return sum
}

// The bucket's name carries its format version. A point is JSON, under the start of its step.
func (t *track) bucket() []byte { return fmt.Appendf(nil, "timeline.%.0fs.v1", t.step.Seconds()) }

func (t *track) key(end time.Time) []byte { return idKey(end.Truncate(t.step).UnixMicro()) }

// Load takes in the timeline saved in db. Damaged points are left out.
func (b *Board) Load(db *bolt.DB) error {
	return boltfile.View(db, func(tx *bolt.Tx) error {
		for _, t := range []*track{&b.fine, &b.coarse} {
			t.points = nil
			bucket := tx.Bucket(t.bucket())
			if bucket == nil {
				continue
			}
			cursor := bucket.Cursor()
			for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
				if p := (Point{}); json.Unmarshal(value, &p) == nil && !p.End.After(b.tickedAt) {
					t.points = append(t.points, p)
				}
			}
		}
		return nil
	})
}

// Flush saves the timeline. Unless final is set, it lets the disk of an idle edge rest for some minutes. Only one Flush
// may run at a time.
func (b *Board) Flush(db *bolt.DB, final bool) error {
	const mostIdlePoints = 150
	b.mu.Lock()
	tracks := [...]track{b.fine, b.coarse}
	oldest := [2]time.Time{time.Unix(0, 0), time.Unix(0, 0)}
	for i, t := range tracks {
		if len(t.points) > 0 {
			oldest[i] = t.points[0].End
		}
		tracks[i].points = slices.Clone(t.points[len(t.points)-t.unsaved:])
	}
	recent := tracks[0].points
	if !final && len(recent) < mostIdlePoints &&
		!slices.ContainsFunc(recent, func(p Point) bool { return p.Sums != Sums{Seconds: p.Seconds} }) {
		b.mu.Unlock()
		return nil
	}
	b.fine.unsaved, b.coarse.unsaved = 0, 0
	b.mu.Unlock()
	err := db.Update(func(tx *bolt.Tx) error {
		return errors.Join(tracks[0].save(tx, oldest[0]), tracks[1].save(tx, oldest[1]))
	})
	if err != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.fine.unsaved, b.coarse.unsaved = len(b.fine.points), len(b.coarse.points)
	}
	return err
}

func (t *track) save(tx *bolt.Tx, first time.Time) error {
	bucket, err := tx.CreateBucketIfNotExists(t.bucket())
	if err != nil {
		return err
	}
	var expired [][]byte
	cursor, oldest := bucket.Cursor(), t.key(first)
	for key, _ := cursor.First(); key != nil && slices.Compare(key, oldest) < 0; key, _ = cursor.Next() {
		expired = append(expired, key)
	}
	for _, key := range expired {
		err = errors.Join(err, bucket.Delete(key))
	}
	for _, p := range t.points {
		value, encodeErr := json.Marshal(p)
		err = errors.Join(err, encodeErr, bucket.Put(t.key(p.End), value))
	}
	return err
}
