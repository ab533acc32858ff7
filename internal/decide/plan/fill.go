package plan

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/nearhit/nearhit/internal/decide/site"
)

// This file says what is worth fetching while the backhaul is idle.

// A Fill is a rung of a ladder that is worth having from its start up to ReachedSec.
type Fill struct {
	*site.Demand
	Rung         int
	MissingBytes int64
	// Gain is what it would add to the site's mean QoE, by a rough forecast.
	Gain float64
}

// DiskShare of the free cache may be filled. The rest is for what viewers fetch themselves.
const DiskShare = 0.7

// A FillLimit is what filling may do.
type FillLimit struct {
	BytesPerDay int64 // 0 for as much as the idle hours carry
	// TakenBytes of the cache are pinned, or are for the titles that the operator has listed.
	TakenBytes int64
	// TopOnly is for an edge that cannot lead its viewers. They end up on the top rung of whatever is cached.
	TopOnly bool
}

// A fillMemo spares an open dashboard the search.
type fillMemo struct {
	mu     sync.Mutex
	isMade bool
	limit  FillLimit
	fills  []Fill
}

// Fills returns what the cache should have, the most gain for each missing byte first. It is no more than the next
// days can fetch, and the disk can keep. What is whole already comes last. The list must not be changed.
func (p *Plan) Fills(limit FillLimit) []Fill {
	m := &p.fills
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.isMade || m.limit != limit {
		m.isMade, m.limit, m.fills = true, limit, p.chooseFills(limit)
	}
	return m.fills
}

// CarriedKbps returns the highest bitrate that most viewers' links carry.
func (p *Plan) CarriedKbps() float64 { return p.controls.LinkShare * p.Site.Links.MedianKbps() }

// A fillOption is one rung that a ladder could be filled in.
type fillOption struct {
	rung                          int
	gain, sizeBytes, missingBytes float64
}

type fillCandidate struct {
	*site.Demand
	options []fillOption
}

// best returns the option that is worth most at these prices for a byte that is fetched and for one that is kept.
// It is the zero value if none is worth anything.
func (c *fillCandidate) best(fetchPrice, diskPrice float64) (best fillOption) {
	highest := 0.0
	for _, o := range c.options {
		if worth := o.gain - fetchPrice*o.missingBytes - diskPrice*o.sizeBytes; worth > highest {
			best, highest = o, worth
		}
	}
	return best
}

func (p *Plan) fillCandidate(d *site.Demand, topOnly bool) fillCandidate {
	c := fillCandidate{Demand: d}
	share := p.knownViewings(d) * d.ReachedSec / p.forecast.watchedSec // of all viewing to come
	unfilledKbps := max(p.controls.FillBaseTimes*p.Site.BusiestKbps, d.Kbps[0])
	for rung, kbps := range d.Kbps {
		o := fillOption{rung: rung, sizeBytes: 125 * kbps * d.ReachedSec}
		o.gain = share * p.reach(kbps) * math.Log(kbps/unfilledKbps)
		o.missingBytes = o.sizeBytes
		if d.CachedShares != nil {
			o.missingBytes *= 1 - d.CachedShares[rung]
		}
		if o.gain > 0 && (!topOnly || rung == len(d.Kbps)-1) {
			c.options = append(c.options, o)
		}
	}
	return c
}

func (p *Plan) chooseFills(limit FillLimit) (fills []Fill) {
	var candidates []fillCandidate
	for i := range p.Site.Ladders {
		if d := &p.Site.Ladders[i]; !d.Live && p.Site.BusiestKbps > 0 {
			candidates = append(candidates, p.fillCandidate(d, limit.TopOnly))
		}
	}
	fetchPrice, diskPrice := p.fillPrices(candidates, limit)
	for _, c := range candidates {
		if o := c.best(fetchPrice, diskPrice); o.gain > 0 {
			fills = append(fills, Fill{c.Demand, o.rung, int64(o.missingBytes), o.gain * o.missingBytes / o.sizeBytes})
		}
	}
	perByte := func(f Fill) float64 { return f.Gain / float64(max(1, f.MissingBytes)) }
	slices.SortStableFunc(fills, func(a, b Fill) int { return cmp.Compare(perByte(b), perByte(a)) })
	return fills
}

func (p *Plan) fillPrices(candidates []fillCandidate, limit FillLimit) (fetchPrice, diskPrice float64) {
	const least, most, steps = 1e-16, 1e-5, 12
	const plannedDays = 2.5
	roomBytes := DiskShare * max(0, p.cacheBytes-float64(limit.TakenBytes))
	diskPrice = lowestPrice(roomBytes, least, most, steps, func(price float64) (sizeBytes float64) {
		for _, c := range candidates {
			sizeBytes += c.best(0, price).sizeBytes
		}
		return sizeBytes
	})
	bytesPerDay := 125 * p.Site.IdleKbps * 24 * 3600
	if limit.BytesPerDay > 0 {
		bytesPerDay = min(bytesPerDay, float64(limit.BytesPerDay))
	}
	fetchPrice = lowestPrice(plannedDays*bytesPerDay, least, most, steps, func(price float64) (missingBytes float64) {
		for _, c := range candidates {
			missingBytes += c.best(price, diskPrice).missingBytes
		}
		return missingBytes
	})
	return fetchPrice, diskPrice
}
