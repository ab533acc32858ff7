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
	world      *scenario.World
	ledger     *cachepolicy.Ledger
	switchable bool
	held       [][]uint32 // a bit for each rung, by title and segment
	arriving   [][]uint32 // likewise, for the fetches that can be joined
}

func newCache(world *scenario.World, ledger *cachepolicy.Ledger, switchable bool) *cache {
	c := &cache{world: world, ledger: ledger, switchable: switchable}
	for _, title := range world.Titles {
		c.held = append(c.held, make([]uint32, title.Segments+agent.Lookahead))
		c.arriving = append(c.arriving, make([]uint32, title.Segments))
	}
	return c
}

func (c *cache) place(o object) cachepolicy.Place {
	return cachepolicy.Place{Title: uint64(o.title) + 1, PositionSec: float64(o.segment) * c.world.SegmentSec, Live: c.world.Live, Switchable: c.switchable}
}

func (c *cache) holds(o object) bool { return c.held[o.title][o.segment]>>o.rung&1 == 1 }

// appendOffers lists the ways to answer a request, as the server does. nearby has a bit for each rung that a neighbour holds.
// wide adds the others on a hit too, and their fetches.
func (c *cache) appendOffers(offers []agent.Offer, requested object, nearby uint32, wide bool) []agent.Offer {
	if c.holds(requested) && !wide {
		return append(offers, agent.Offer{Rung: requested.rung, Source: agent.FromStore, Key: requested.key()})
	}
	for rung := range c.world.LadderKbps {
		o := object{requested.title, requested.segment, rung}
		offer := agent.Offer{Rung: rung, Key: o.key(), SizeBytes: c.world.SizeBytes(o.title, o.segment, rung)}
		switch {
		case c.holds(o):
			offer.Source = agent.FromStore
		case nearby>>rung&1 == 1:
			offer.Source = agent.FromNeighbour
		case o == requested || wide:
			offer.Source, offer.Arriving = agent.FromOrigin, c.arriving[o.title][o.segment]>>rung&1 == 1
		default:
			continue
		}
		for i, held := range c.held[o.title][o.segment+1:][:agent.Lookahead] {
			offer.CachedAhead |= uint8(held>>rung&1) << i
		}
		offers = append(offers, offer)
	}
	return offers
}

func (c *cache) add(o object, sizeBytes int64, nowSec float64) {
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
	c.ledger.Add(o.key(), sizeBytes, c.place(o), nowSec)
	c.held[o.title][o.segment] |= 1 << o.rung
}
