package site

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/wire"
)

// The bucket's name carries its format version. Its keys are ladders' IDs, and siteKey.
var bucketName, siteKey = []byte("demand.v1"), []byte("site")

// code takes the time at which the record's seconds held.
func (r *record) code(c *wire.Codec, fadedSec *float64) {
	c.String(&r.Name)
	c.Decimal(fadedSec, &r.WatchedSec, &r.ReachedSec, &r.SegmentSec)
	c.Bool(&r.Live)
	for _, list := range []*[]float64{&r.Kbps, &r.CachedShares} {
		wire.Length(c, list)
		for i := range *list {
			c.Decimal(&(*list)[i])
		}
	}
	if len(c.Data) > 0 { // a record may end before it
		wire.Int(c, &r.FormerID)
	}
}

func (r *record) isSound() bool {
	rungs := len(r.Kbps)
	hasLadder := rungs > 0 && rungs <= MaxRungs && slices.Min(r.Kbps) > 0
	return hasLadder && r.WatchedSec >= 0 && r.ReachedSec > 0 && (r.CachedShares == nil || len(r.CachedShares) == rungs)
}

func (s *Site) code(c *wire.Codec) {
	c.Decimal(&s.demand.fadedSec)
	for i := range s.demand.links {
		c.Decimal(&s.demand.links[i])
	}
	for i := range s.audience.hours {
		h := &s.audience.hours[i]
		c.Decimal(&h.viewers, &h.capacityKbps, &h.seenSec)
	}
}

// Load takes in what is saved in db, before the first update. Damaged records are left out.
func (s *Site) Load(db *bolt.DB) error {
	return boltfile.View(db, func(tx *bolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return nil
		}
		codec := wire.Reader(bucket.Get(siteKey))
		s.code(&codec)
		if codec.Failed {
			s.demand, s.audience = newDemand(), audience{}
		}
		return bucket.ForEach(func(key, value []byte) error {
			s.demand.load(key, value)
			return nil
		})
	})
}

func (d *demand) load(key, value []byte) {
	r := &record{}
	codec := wire.Reader(value)
	fadedSec := 0.0
	r.code(&codec, &fadedSec)
	if len(key) != 8 || codec.Failed || !r.isSound() {
		return
	}
	r.ID = binary.BigEndian.Uint64(key)
	r.WatchedSec *= fade(d.fadedSec - fadedSec)
	d.add(r)
	if r.FormerID != 0 {
		d.renamed[r.FormerID] = r.ID
	}
}

// Flush saves what has changed, at most once a minute unless it is the last time. After an error the changes remain to
// be saved. Only one may run at a time.
func (s *Site) Flush(db *bolt.DB, isLast bool) error {
	own, changes := s.takeChanges(isLast)
	if len(changes) == 0 {
		return nil
	}
	err := db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		for id, value := range changes {
			switch key := binary.BigEndian.AppendUint64(nil, id); {
			case err != nil:
			case value == nil:
				err = bucket.Delete(key)
			default:
				err = bucket.Put(key, value)
			}
		}
		if err != nil {
			return err
		}
		return bucket.Put(siteKey, own)
	})
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		for id := range changes {
			s.demand.unsaved[id] = true
		}
		return fmt.Errorf("save the demand: %w", err)
	}
	return nil
}

// takeChanges returns the site's own record, and those of the ladders. A forgotten ladder has nil.
func (s *Site) takeChanges(isLast bool) (own []byte, changes map[uint64][]byte) {
	const everySec = 60
	s.mu.Lock()
	defer s.mu.Unlock()
	d := &s.demand
	if len(d.unsaved) == 0 || (!isLast && math.Abs(s.clockSec-d.savedSec) < everySec) {
		return nil, nil
	}
	changes = map[uint64][]byte{}
	for id := range d.unsaved {
		var codec wire.Codec
		if r := d.records[id]; r != nil {
			r.code(&codec, &d.fadedSec)
		}
		changes[id] = codec.Data
	}
	clear(d.unsaved)
	d.savedSec = s.clockSec
	var codec wire.Codec
	s.code(&codec)
	return codec.Data, changes
}
