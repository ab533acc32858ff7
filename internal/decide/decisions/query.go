package decisions

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/cache/datadir"
)

const (
	// maxDelivery is how long after its request a record is looked for.
	maxDelivery = 15 * time.Minute
	// A scan reopens its transaction after this many blocks, because an open one keeps the file from growing.
	blocksPerTransaction = 64
)

// An Order is the direction of a scan.
type Order bool

// The orders.
const (
	OldestFirst Order = false
	NewestFirst Order = true
)

// A Source is a log that can be read: a *Log, or a running edge's over HTTP.
type Source interface {
	// Scan calls visit for each selected record, until it returns false.
	Scan(ctx context.Context, f Filter, order Order, visit func(*Record) bool) error
}

// A span is a range of IDs, both ends included.
type span struct{ low, high int64 }

// Scan implements Source. visit is not called within a transaction, so it may be slow.
func (l *Log) Scan(ctx context.Context, f Filter, order Order, visit func(*Record) bool) error {
	if f.Address != "" {
		f.alias = Alias(datadir.Salt(l.dir), f.Address)
	}
	all := span{f.After + 1, math.MaxInt64}
	if !f.Since.IsZero() {
		all.low = max(all.low, f.Since.UnixMicro())
	}
	if f.Before > 0 {
		all.high = f.Before - 1
	}
	skewed := false
	err := l.view(func(tx *bolt.Tx) { skewed = hasSkewed(tx.Bucket(blocksBucket)) })
	if !f.Until.IsZero() && !skewed {
		all.high = min(all.high, f.Until.Add(maxDelivery).UnixMicro())
	}
	spans, spansErr := l.spans(&f, all)
	err = cmp.Or(err, spansErr)
	if order == NewestFirst {
		slices.Reverse(spans)
	}
	for i := 0; i < len(spans) && err == nil; {
		var records []Record
		err = l.view(func(tx *bolt.Tx) { records = read(tx.Bucket(blocksBucket), &f, order, &spans[i]) })
		for j := range records {
			if !visit(&records[j]) {
				return nil
			}
		}
		err = cmp.Or(err, ctx.Err())
		if spans[i].low > spans[i].high {
			i++
		}
	}
	if errors.Is(err, errEmpty) {
		return nil
	}
	return err
}

var errEmpty = errors.New("the decision log is empty")

func (l *Log) view(do func(*bolt.Tx)) error {
	return l.File.Use(func(db *bolt.DB) error {
		return db.View(func(tx *bolt.Tx) error {
			if tx.Bucket(blocksBucket) == nil || tx.Bucket(tagsBucket) == nil { // the first record makes them
				return errEmpty
			}
			do(tx)
			return nil
		})
	})
}

// spans narrows all to the epochs in which the filter's viewer or title occurs.
func (l *Log) spans(f *Filter, all span) (spans []span, err error) {
	name := cmp.Or(f.Viewer, f.Title)
	if name == "" {
		return []span{all}, nil
	}
	prefix := tagKey(tagOf(name), 0)[:4]
	err = l.view(func(tx *bolt.Tx) {
		epochs := tx.Bucket(tagsBucket).Cursor()
		blocks := tx.Bucket(blocksBucket).Cursor()
		next, _ := epochs.Seek(prefix)
		for bytes.HasPrefix(next, prefix) && keyID(next) <= all.high {
			epoch := keyID(next)
			next, _ = epochs.Next()
			if bytes.HasPrefix(next, prefix) && keyID(next) <= all.low {
				continue
			}
			s := span{low: max(epoch, all.low)}
			for key, value := blocks.Seek(idKey(s.low)); key != nil &&
				(!block(value).wellFormed() || block(value).epoch() == epoch); key, value = blocks.Next() {
				s.high = min(keyID(key), all.high)
			}
			spans = append(spans, s)
		}
	})
	return spans, err
}

// read returns the selected records from one end of s, and takes what it has read off s.
func read(blocks *bolt.Bucket, f *Filter, order Order, s *span) (records []Record) {
	const enough = 256
	cursor := blocks.Cursor()
	step, from := cursor.Next, s.low
	if order == NewestFirst {
		step, from = cursor.Prev, s.high
	}
	key, value := cursor.Seek(idKey(from))
	if key == nil && order == NewestFirst {
		key, value = cursor.Last()
	}
	for n := 0; key != nil && s.low <= s.high && keyID(key) >= s.low; key, value = step() {
		if order == NewestFirst {
			s.high = min(s.high, keyID(key))
		}
		n++
		if n > blocksPerTransaction || len(records) >= enough {
			return records
		}
		records = appendSelected(records, value, f, order, *s)
		if order == OldestFirst {
			s.low = keyID(key) + 1
		}
	}
	*s = span{1, 0}
	return records
}

func appendSelected(records []Record, b block, f *Filter, order Order, s span) []Record {
	// These tests spare most of the decoding.
	needle := []byte(cmp.Or(f.RequestID, f.Viewer, f.Title))
	if !b.wellFormed() || (!f.Until.IsZero() && b.earliestMicro() >= f.Until.UnixMicro()+1) ||
		(f.Viewer != "" && !b.has(tagOf(f.Viewer))) || (f.Title != "" && !b.has(tagOf(f.Title))) ||
		!bytes.Contains(b, needle) {
		return records
	}
	stored := b.records()
	if order == NewestFirst {
		slices.Reverse(stored)
	}
	for _, candidate := range stored {
		if candidate.id >= s.low && candidate.id <= s.high && bytes.Contains(candidate.fields, needle) {
			if r := candidate.decode(); f.Selects(&r) {
				records = append(records, r)
			}
		}
	}
	return records
}

// Page returns up to limit records: the oldest of those after f.After if that is set, and else the newest.
// They are in that order.
func Page(ctx context.Context, source Source, f Filter, limit int) ([]Record, error) {
	records := []Record{}
	err := source.Scan(ctx, f, f.After == 0, func(r *Record) bool {
		records = append(records, *r)
		return len(records) < limit
	})
	return records, err
}

// Find returns the record with an ID, or else the newest with that request id, or nil.
func Find(ctx context.Context, source Source, id string) (*Record, error) {
	filters := []Filter{{RequestID: id}}
	if n, err := strconv.ParseInt(id, 10, 63); err == nil && n > 1 {
		filters = []Filter{{After: n - 1, Before: n + 1}, filters[0]}
	}
	for _, f := range filters {
		if records, err := Page(ctx, source, f, 1); err != nil || id == "" {
			return nil, err
		} else if len(records) > 0 {
			return &records[0], nil
		}
	}
	return nil, nil
}
