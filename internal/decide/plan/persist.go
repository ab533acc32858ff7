package plan

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/wire"
)

// The bucket's name carries its format version. Its keys are titles' IDs, and siteKey.
var bucketName, siteKey = []byte("demand.v1"), []byte("site")

// code takes the time at which the record's seconds held.
func (r *record) code(c *wire.Codec, fadedSec *float64) {
	c.String(&r.Name)
	c.Decimal(fadedSec, &r.watchedSec, &r.reachedSec, &r.SegmentSec)
	c.Bool(&r.Live)
	for _, list := range []*[]float64{&r.LadderKbps, &r.cached} {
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
	rungs := len(r.LadderKbps)
	return r.watchedSec >= 0 && r.reachedSec > 0 && rungs > 0 && rungs <= maxRungs && slices.Min(r.LadderKbps) > 0 && (len(r.cached) == 0 || len(r.cached) == rungs)
}

func (d *demand) code(c *wire.Codec) {
	c.Decimal(&d.fadedSec)
	for i := range d.links {
		c.Decimal(&d.links[i])
	}
	for i := range d.hours {
		c.Decimal(&d.hours[i].viewers, &d.hours[i].capacityKbps, &d.hours[i].seenSec)
	}
}

// Load takes in the demand saved in db, before the first update. Damaged records are left out.
func (p *Planner) Load(db *bolt.DB) error {
	d := &p.demand
	return db.View(func(tx *bolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return nil
		}
		site := wire.Reader(bucket.Get(siteKey))
		if d.code(&site); site.Failed {
			d.fadedSec, d.links, d.hours = 0, reach{}, week{}
		}
		return bucket.ForEach(func(key, value []byte) error {
			r, codec, fadedSec := &record{}, wire.Reader(value), 0.0
			if r.code(&codec, &fadedSec); len(key) == 8 && !codec.Failed && r.isSound() {
				r.ID, r.watchedSec = binary.BigEndian.Uint64(key), r.watchedSec*fade(d.fadedSec-fadedSec)
				if d.titles[r.ID] = r; r.FormerID != 0 {
					d.renamed[r.FormerID] = r.ID
				}
			}
			return nil
		})
	})
}

// Flush saves what has changed, at most once a minute unless it is the last time. After an error the changes remain to be saved.
// Only one may run at a time.
func (p *Planner) Flush(db *bolt.DB, last bool) error {
	changes := p.takeChanges(last)
	if len(changes) == 0 {
		return nil
	}
	err := db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		for key, value := range changes {
			switch {
			case err != nil:
			case value == nil:
				err = bucket.Delete([]byte(key))
			default:
				err = bucket.Put([]byte(key), value)
			}
		}
		return err
	})
	if err != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		for key := range changes {
			if key != string(siteKey) {
				p.demand.unsaved[binary.BigEndian.Uint64([]byte(key))] = true
			}
		}
		return fmt.Errorf("save the demand: %w", err)
	}
	return nil
}

// takeChanges has a nil value for a title that has been forgotten.
func (p *Planner) takeChanges(last bool) map[string][]byte {
	const everySec = 60
	p.mu.Lock()
	defer p.mu.Unlock()
	d := &p.demand
	if len(d.unsaved) == 0 || (!last && math.Abs(d.clockSec-d.savedSec) < everySec) {
		return nil
	}
	var site wire.Codec
	d.code(&site)
	changes := map[string][]byte{string(siteKey): site.Data}
	for id := range d.unsaved {
		var codec wire.Codec
		if r := d.titles[id]; r != nil {
			r.code(&codec, &d.fadedSec)
		}
		changes[string(binary.BigEndian.AppendUint64(nil, id))] = codec.Data
	}
	clear(d.unsaved)
	d.savedSec = d.clockSec
	return changes
}
