package cachepolicy

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
)

// The bucket's name carries its format version.
var bucketName = []byte("utility.v1")

const (
	recordBytes                                        = 6*8 + 4 + 1
	liveFlag, switchableFlag, pinnedFlag, recordedFlag = 1, 2, 4, 8
)

// Load returns a ledger with the objects saved in db, which may be new. Changes
// to it are saved by [Ledger.Flush]. Damaged records are left out.
func Load(db *bolt.DB, config Config) (*Ledger, error) {
	l := New(config)
	l.dirty = map[Key]struct{}{}
	err := boltfile.View(db, func(tx *bolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return nil
		}
		count := bucket.Stats().KeyN
		l.entries = make([]entry, 0, count+count/16)
		l.slots = make(map[Key]int32, count)
		return bucket.ForEach(func(key, record []byte) error {
			if len(key) != len(Key{}) {
				return nil
			}
			if e, ok := decodeEntry(record); ok && isSound(key, record) {
				l.insert(Key(key), e.sizeBytes, e.place, e.usage).recorded = e.recorded
				l.setPinned(Key(key), e.pinned)
			}
			return nil
		})
	})
	if err != nil {
		return nil, fmt.Errorf("load utilities: %w", err)
	}
	return l, nil
}

// Sizes returns the size in bytes of each cached object.
func (l *Ledger) Sizes() map[Key]int64 {
	l.lock()
	defer l.unlock()
	sizes := make(map[Key]int64, len(l.entries))
	for i := range l.entries {
		sizes[l.entries[i].key] = l.entries[i].sizeBytes
	}
	return sizes
}

func (l *Ledger) touch(e *entry) {
	if l.dirty != nil && !e.dirty {
		e.dirty = true
		l.dirty[e.key] = struct{}{}
	}
}

// Flush saves what has changed since the last flush, in one transaction. The
// ledger stays usable meanwhile. After an error the changes remain to be saved.
// Only one Flush may run at a time.
func (l *Ledger) Flush(db *bolt.DB) error {
	changes := l.takeChanges()
	if len(changes) == 0 {
		return nil
	}
	slices.SortFunc(changes, func(a, b change) int { return slices.Compare(a.key[:], b.key[:]) })
	err := db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		for i := 0; i < len(changes) && err == nil; i++ {
			if c := &changes[i]; c.record == nil {
				err = bucket.Delete(c.key[:])
			} else {
				err = bucket.Put(c.key[:], c.record)
			}
		}
		return err
	})
	if err != nil {
		l.lock()
		defer l.unlock()
		for _, c := range changes {
			l.dirty[c.key] = struct{}{}
		}
		return fmt.Errorf("save utilities: %w", err)
	}
	return nil
}

// A change has a nil record when the object has left.
type change struct {
	key    Key
	record []byte
}

func (l *Ledger) takeChanges() []change {
	l.lock()
	defer l.unlock()
	changes := make([]change, 0, len(l.dirty))
	for key := range l.dirty {
		c := change{key: key}
		if slot, ok := l.slots[key]; ok {
			l.entries[slot].dirty = false
			c.record = l.entries[slot].encode()
		}
		changes = append(changes, c)
	}
	if l.dirty != nil {
		l.dirty = map[Key]struct{}{}
	}
	return changes
}

func (e *entry) encode() []byte {
	record := make([]byte, 0, recordBytes+12)
	for _, word := range [...]uint64{
		uint64(e.sizeBytes), e.place.Title, math.Float64bits(e.place.PositionSec),
		math.Float64bits(e.usage.utility.value), math.Float64bits(e.usage.utility.atSec),
		math.Float64bits(e.usage.lastUsedSec),
	} {
		record = binary.LittleEndian.AppendUint64(record, word)
	}
	record = binary.LittleEndian.AppendUint32(record, e.usage.requests)
	var flags byte
	if e.place.Live {
		flags |= liveFlag
	}
	if e.place.Switchable {
		flags |= switchableFlag
	}
	if e.pinned {
		flags |= pinnedFlag
	}
	if e.recorded {
		flags |= recordedFlag
	}
	record = binary.LittleEndian.AppendUint64(append(record, flags), math.Float64bits(e.place.Kbps))
	return binary.LittleEndian.AppendUint32(record, checksum(e.key[:], record))
}

func checksum(key, record []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, record)
}

// isSound passes the older records, which end before the checksum.
func isSound(key, record []byte) bool {
	const checkedBytes = recordBytes + 8
	return len(record) < checkedBytes+4 ||
		binary.LittleEndian.Uint32(record[checkedBytes:]) == checksum(key, record[:checkedBytes])
}

func decodeEntry(record []byte) (entry, bool) {
	if len(record) < recordBytes {
		return entry{}, false
	}
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(record[8*i:]) }
	float := func(i int) float64 { return math.Float64frombits(word(i)) }
	flags := record[recordBytes-1]
	e := entry{
		sizeBytes: int64(word(0)),
		pinned:    flags&pinnedFlag != 0,
		recorded:  flags&recordedFlag != 0,
		place: Place{
			Title:       word(1),
			PositionSec: float(2),
			Live:        flags&liveFlag != 0,
			Switchable:  flags&switchableFlag != 0,
		},
		usage: usage{
			utility:     fading{float(3), float(4)},
			lastUsedSec: float(5),
			requests:    binary.LittleEndian.Uint32(record[48:]),
		},
	}
	if len(record) >= recordBytes+8 { // older records end before it
		e.place.Kbps = math.Float64frombits(binary.LittleEndian.Uint64(record[recordBytes:]))
	}
	sum := e.place.Kbps + float(2) + float(3) + float(4) + float(5)
	return e, e.sizeBytes >= 0 && !math.IsNaN(sum) && !math.IsInf(sum, 0)
}
