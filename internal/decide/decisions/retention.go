package decisions

import (
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"
)

// Retention bounds a log. The oldest records go first.
type Retention struct {
	MaxAge   time.Duration
	MaxBytes int64
}

// believes reports whether records may be deleted by what the clock says now. It may have jumped ahead, so it must have
// been about there for a while: by the log's own records, or as seen from here.
func (l *Log) believes(blocks *bolt.Bucket, now time.Time) bool {
	const longestStep = time.Minute
	now = now.Round(0)
	if now.Sub(l.flushedAt).Abs() > longestStep {
		l.steadySince = now
	}
	l.flushedAt = now
	settledAt := now.Add(-min(24*time.Hour, l.retention.MaxAge/2))
	key, _ := blocks.Cursor().Seek(idKey(now.Add(-l.retention.MaxAge).UnixMicro()))
	return !l.steadySince.After(settledAt) || (key != nil && keyID(key) <= settledAt.UnixMicro())
}

// expired returns the keys of the oldest blocks, as far as they must go. One that is dated ahead of the clock goes with
// those after it.
func (l *Log) expired(blocks *bolt.Bucket, excessBytes int64, now time.Time) (keys [][]byte) {
	const maxBlocksAtOnce = 4 * maxQueuedBlocks
	byAge := l.believes(blocks, now)
	count := 0
	cursor := blocks.Cursor()
	for key, value := cursor.First(); key != nil && len(keys) < maxBlocksAtOnce; key, value = cursor.Next() {
		at := time.UnixMicro(keyID(key))
		if b := block(value); b.wellFormed() && isSkewed(keyID(key), b) {
			at = time.UnixMicro(b.earliestMicro())
		}
		keys = append(keys, key)
		if excessBytes > 0 || (byAge && now.Sub(at) > l.retention.MaxAge) {
			count, excessBytes = len(keys), excessBytes-int64(len(value))
		} else if !byAge || at.Before(now.Add(time.Minute)) {
			break
		}
	}
	return keys[:count]
}

// isSkewed reports whether a block's IDs are far from its times. IDs never fall, so they stay ahead of a clock that has
// gone back.
func isSkewed(id int64, b block) bool { return id > b.earliestMicro()+maxDelivery.Microseconds() }

// hasSkewed reports whether a query cannot take IDs for times. The bucket's sequence is the key of the last such block.
func hasSkewed(blocks *bolt.Bucket) bool {
	first, _ := blocks.Cursor().First()
	return first != nil && int64(blocks.Sequence()) >= keyID(first)
}

// expire deletes the oldest blocks. A tag's index entry goes with the last block of its epoch that has it.
func (l *Log) expire(blocks, tags *bolt.Bucket, keys [][]byte) (err error) {
	type entry struct {
		tag   tag
		epoch int64
	}
	gone, cursor := map[entry]bool{}, blocks.Cursor()
	key, value := cursor.First()
	for n := 0; key != nil &&
		(n < len(keys) || (len(gone) > 0 && n < len(keys)+blocksPerEpoch)); key, value = cursor.Next() {
		if b := block(value); b.wellFormed() {
			for t := range b.tags() {
				if n < len(keys) {
					gone[entry{t, b.epoch()}] = true
				} else {
					delete(gone, entry{t, b.epoch()})
				}
			}
		}
		n++
	}
	for _, key := range keys {
		err = errors.Join(err, blocks.Delete(key))
	}
	for e := range gone {
		err = errors.Join(err, tags.Delete(tagKey(e.tag, e.epoch)))
		if e.epoch == l.epoch {
			delete(l.epochTags, e.tag)
		}
	}
	return err
}
