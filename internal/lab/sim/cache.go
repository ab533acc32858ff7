package sim

import (
	"encoding/binary"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// An object is one rendition of one segment.
type object struct{ title, segment, rung int }

func (o object) key() (k cachepolicy.Key) {
	binary.LittleEndian.PutUint32(k[0:], uint32(o.title))
	binary.LittleEndian.PutUint32(k[4:], uint32(o.segment))
	k[8] = byte(o.rung)
	return k
}

func objectOf(k cachepolicy.Key) object {
	return object{int(binary.LittleEndian.Uint32(k[0:])), int(binary.LittleEndian.Uint32(k[4:])), int(k[8])}
}

// A cache stands in for the server's store: it knows what is held, and leaves
// the choice of victims to the ledger.
type cache struct {
	world    *scenario.World
	ledger   *cachepolicy.Ledger
	held     [][]uint32 // a bit for each rung, by title and segment
	arriving [][]uint32 // likewise, for the fetches that can be joined
}

func newCache(world *scenario.World, ledger *cachepolicy.Ledger) *cache {
	c := &cache{world: world, ledger: ledger}
	for _, title := range world.Titles {
		c.held = append(c.held, make([]uint32, title.Segments+agent.Lookahead))
		c.arriving = append(c.arriving, make([]uint32, title.Segments))
	}
	return c
}

func (c *cache) place(o object) cachepolicy.Place {
	return cachepolicy.Place{
		Title:       uint64(o.title) + 1,
		PositionSec: float64(o.segment) * c.world.SegmentSec,
		Live:        c.world.Live,
	}
}

func (c *cache) holds(o object) bool { return c.held[o.title][o.segment]>>o.rung&1 == 1 }

// add stores an object. switchable is that of the viewer for whom it was fetched.
func (c *cache) add(o object, sizeBytes int64, switchable bool, nowSec float64) {
	capacityBytes := int64(c.world.CacheBytes)
	if c.holds(o) || sizeBytes > capacityBytes {
		return
	}
	for c.ledger.UsedBytes()+sizeBytes > capacityBytes {
		key, _ := c.ledger.Victim(nowSec)
		c.ledger.Remove(key)
		victim := objectOf(key)
		c.held[victim.title][victim.segment] &^= 1 << victim.rung
	}
	place := c.place(o)
	place.Switchable = switchable
	if o.rung < len(c.world.Ladder(o.title)) {
		place.Kbps = c.world.Ladder(o.title)[o.rung] * max(1, c.world.PeakRatio)
	}
	c.ledger.Add(o.key(), sizeBytes, place, nowSec)
	c.held[o.title][o.segment] |= 1 << o.rung
}
