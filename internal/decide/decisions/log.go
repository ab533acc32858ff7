package decisions

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/striped"
	"github.com/nearhit/nearhit/internal/base/wire"
)

const (
	fileName = "decisions.db"
	// FlushInterval is how often Flush should be called.
	FlushInterval = 500 * time.Millisecond
	// MaxLoss is the most that a crash loses. It allows for noticing that a delivery has ended, and for the write.
	MaxLoss = time.Second
	// Past this many unwritten blocks, records are dropped.
	maxQueuedBlocks = 1024
)

// The buckets' names carry their format version.
var blocksBucket, tagsBucket = []byte("blocks.v1"), []byte("tags.v1")

// A Log is safe for concurrent use.
type Log struct {
	File      *boltfile.File
	dir       string
	retention Retention
	dropped   atomic.Uint64

	lastID, queued atomic.Int64
	queue          striped.Set[batch]

	flushMu                sync.Mutex
	taken                  []batch // from each stripe, which gets it back empty at the next flush
	epoch                  int64
	epochBlocks            int
	epochTags              map[tag]bool
	flushedAt, steadySince time.Time // the clock has not jumped between the two
}

// Open opens the log in a data directory for writing.
func Open(dir string, retention Retention, logger *slog.Logger) (*Log, error) {
	l := &Log{dir: dir, retention: retention, queue: striped.New[batch]()}
	l.taken = make([]batch, len(l.queue))
	var err error
	l.File, err = boltfile.OpenOrReplace(filepath.Join(dir, fileName), logger, func(db *bolt.DB) error {
		return boltfile.View(db, func(tx *bolt.Tx) error {
			blocks := tx.Bucket(blocksBucket)
			if blocks == nil {
				return nil
			}
			var lastID int64
			if key, _ := blocks.Cursor().Last(); key != nil {
				lastID = keyID(key)
			}
			if lastID < 0 || lastID > 1<<60 {
				return boltfile.ErrDamaged
			}
			l.lastID.Store(lastID)
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return l, nil
}

func bucketsOf(tx *bolt.Tx) (blocks, tags *bolt.Bucket, err error) {
	blocks, blocksErr := tx.CreateBucketIfNotExists(blocksBucket)
	tags, err = tx.CreateBucketIfNotExists(tagsBucket)
	return blocks, tags, cmp.Or(blocksErr, err)
}

// OpenReadOnly opens the log of an edge that is not running. If it is, the error wraps boltfile.ErrLocked.
func OpenReadOnly(dir string) (*Log, error) {
	file, err := boltfile.OpenToRead(filepath.Join(dir, fileName))
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf(
			"there is no decision log in %s; pass the --data of `nearhit serve`, or its --admin address", dir)
	} else if err != nil {
		return nil, err
	}
	return &Log{File: file, dir: dir}, nil
}

// Close writes what is queued and closes the file.
func (l *Log) Close() error { return errors.Join(l.Flush(time.Now()), l.File.Close()) }

// Dropped returns how many records were lost because they could not be written in time.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Append gives r its ID and queues it. It never waits for the disk, and keeps nothing of r.
func (l *Log) Append(r *Record, now time.Time) {
	stripe := l.queue.LockAny()
	defer stripe.Unlock()
	if l.queued.Add(1) > maxQueuedBlocks*recordsPerBlock {
		l.dropped.Add(1)
		return
	}
	for taken := false; !taken; {
		last := l.lastID.Load()
		r.ID = max(last+1, now.UnixMicro())
		taken = l.lastID.CompareAndSwap(last, r.ID)
	}
	stripe.Value.add(r)
}

// takeQueued returns the records in order. It holds all stripes at once, so that no lower ID can come later.
func (l *Log) takeQueued() draft {
	for i := range l.queue {
		l.queue[i].Lock()
	}
	l.queued.Store(0)
	for i := range l.queue {
		emptied := batch{l.taken[i].records[:0], wire.Codec{Data: l.taken[i].coded.Data[:0]}}
		l.taken[i], l.queue[i].Value = l.queue[i].Value, emptied
		l.queue[i].Unlock()
	}
	all := &l.taken[0].records
	for _, b := range l.taken[1:] {
		*all = append(*all, b.records...)
	}
	slices.SortFunc(*all, func(a, b queued) int { return cmp.Compare(a.id, b.id) })
	return *all
}

// Flush writes what is queued, and deletes what retention no longer allows.
func (l *Log) Flush(now time.Time) error {
	if l.File.IsReadOnly() {
		return nil
	}
	l.flushMu.Lock()
	defer l.flushMu.Unlock()
	drafts := slices.Collect(slices.Chunk(l.takeQueued(), recordsPerBlock))
	write := func(db *bolt.DB) error { return l.write(db, drafts, now) }
	err := l.File.Use(write)
	if errors.Is(err, boltfile.ErrDamaged) { // there is a new file now
		l.epochTags = nil
		err = l.File.Use(write)
	}
	if err != nil {
		for _, d := range drafts {
			l.dropped.Add(uint64(len(d)))
		}
		l.epochTags = nil
		return fmt.Errorf("write the decision log: %w", err)
	}
	return nil
}

func (l *Log) write(db *bolt.DB, drafts []draft, now time.Time) error {
	tx, err := db.Begin(true)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after Commit
	blocks, tags, err := bucketsOf(tx)
	if err != nil {
		return err
	}
	blocks.FillPercent = 1 // keys only rise
	addedBytes := 0
	for _, d := range drafts {
		if l.epochTags == nil || l.epochBlocks == blocksPerEpoch {
			l.epoch = d[0].id
			l.epochBlocks = 0
			l.epochTags = map[tag]bool{}
		}
		l.epochBlocks++
		b := seal(d, l.epoch)
		addedBytes += len(b)
		err = errors.Join(err, blocks.Put(idKey(d[len(d)-1].id), b))
		if id := d[len(d)-1].id; isSkewed(id, b) {
			err = errors.Join(err, blocks.SetSequence(uint64(id)))
		}
		for t := range b.tags() {
			if !l.epochTags[t] {
				l.epochTags[t], err = true, errors.Join(err, tags.Put(tagKey(t, l.epoch), nil))
			}
		}
	}
	stats := db.Stats()
	usedBytes := tx.Size() - int64(stats.FreePageN+stats.PendingPageN)*int64(db.Info().PageSize) + int64(addedBytes)
	expired := l.expired(blocks, usedBytes-l.retention.MaxBytes, now)
	err = errors.Join(err, l.expire(blocks, tags, expired))
	if err != nil || len(drafts)+len(expired) == 0 {
		return err
	}
	return tx.Commit()
}
