package plan

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// This file says what is worth fetching while the backhaul is idle.

// QuietSec is how long no viewer must have needed the backhaul before it counts as idle.
const QuietSec = 5

// A Fill is a rung of a title that is worth having from its start up to UntilSec.
type Fill struct {
	Title
	Rung         int
	UntilSec     float64
	MissingBytes int64
	Viewings     float64
	// Gain is what it would add to the site's mean QoE, by a rough forecast.
	Gain float64
}

// A FillLimit is what filling may do.
type FillLimit struct {
	BytesPerDay int64 // 0 for as much as the idle hours carry
	// TopOnly is for an edge that cannot lead its viewers. They end up on the top rung of whatever is cached.
	TopOnly bool
	// Binds makes the rungs part of the plan, so that eviction spares them.
	Binds bool
}

// A candidate is a title that may be filled.
type candidate struct {
	*record
	share    float64 // of all viewing to come
	untilSec float64
	base     float64 // the quality that its viewers have without filling
}

func (c *candidate) sizeBytes(rung int) float64 { return 125 * c.LadderKbps[rung] * c.untilSec }

func (c *candidate) missingBytes(rung int) float64 {
	if c.cached == nil {
		return c.sizeBytes(rung)
	}
	return c.sizeBytes(rung) * (1 - c.cached[rung])
}

// best returns the rung that is worth most at these prices for a byte that is fetched and for one that is kept, or −1.
func (c *candidate) best(reach *reach, topOnly bool, fetchPrice, diskPrice float64) (best int, gain float64) {
	best, highest := -1, 0.0
	for rung, kbps := range c.LadderKbps {
		own := c.share * reach.of(kbps) * (math.Log(kbps) - c.base)
		if worth := own - fetchPrice*c.missingBytes(rung) - diskPrice*c.sizeBytes(rung); worth > highest && (!topOnly || rung == len(c.LadderKbps)-1) {
			best, highest, gain = rung, worth, own
		}
	}
	return best, gain
}

// busyKbps returns a viewer's share of the backhaul at the busiest hour, and what the idle hours of a day carry. Both are 0 while that is unknown.
func (p *Planner) busyKbps() (kbps, idleBytes float64) {
	var busiest hour
	idleSec, seenSec := 0.0, 0.0
	for _, h := range &p.demand.hours {
		if seenSec += h.seenSec; h.viewers < 1 {
			idleSec += h.seenSec
		}
		if h.viewers > busiest.viewers {
			busiest = h
		}
	}
	capacityKbps := cmp.Or(1e3*p.link().CapacityMbps, busiest.capacityKbps)
	return capacityKbps / max(1, busiest.viewers), 125 * capacityKbps * 24 * 3600 * max(leastIdleShare, idleSec/max(1, seenSec))
}

// Fills returns what the cache should have, the most gain for each missing byte first. It is no more than the next days can fetch,
// and the disk can keep. What is whole already comes last.
func (p *Planner) Fills(limit FillLimit) (fills []Fill) {
	p.mu.Lock()
	defer p.mu.Unlock()
	d := &p.demand
	busyKbps, idleBytes := p.busyKbps()
	reach, totalSec := d.links.shares(), 1.0
	var all []candidate
	for _, id := range slices.Sorted(maps.Keys(d.titles)) {
		r := d.titles[id]
		if totalSec += r.watchedSec; r.Live || busyKbps == 0 || len(r.LadderKbps) > maxRungs {
			continue
		}
		d.look(r)
		c := candidate{record: r, share: r.viewings() * r.reachedSec, untilSec: r.reachedSec, base: math.Log(max(fillBaseTimes*busyKbps, r.LadderKbps[0]))}
		all = append(all, c)
	}
	for i := range all {
		all[i].share /= totalSec
	}
	total := func(bytesOf func(*candidate, int) float64, fetchPrice, diskPrice float64) (sum float64) {
		for i := range all {
			if rung, _ := all[i].best(&reach, limit.TopOnly, fetchPrice, diskPrice); rung >= 0 {
				sum += bytesOf(&all[i], rung)
			}
		}
		return sum
	}
	const leastPrice, mostPrice, steps = 1e-16, 1e-5, 12
	diskPrice := lowestPrice(fillDiskShare*p.cacheBytes, leastPrice, mostPrice, steps, func(price float64) float64 { return total((*candidate).sizeBytes, 0, price) })
	fetchPrice := lowestPrice(fillDays*min(idleBytes, cmp.Or(float64(limit.BytesPerDay), idleBytes)), leastPrice, mostPrice, steps, func(price float64) float64 {
		return total((*candidate).missingBytes, price, diskPrice)
	})
	for i := range all {
		c := &all[i]
		if rung, gain := c.best(&reach, limit.TopOnly, fetchPrice, diskPrice); rung >= 0 {
			missingBytes := c.missingBytes(rung)
			fills = append(fills, Fill{c.Title, rung, c.untilSec, int64(missingBytes), c.watchedSec / c.reachedSec, gain * missingBytes / c.sizeBytes(rung)})
			if limit.Binds {
				c.planned.Store(c.planned.Load() | 1 | 1<<rung)
			}
		}
	}
	slices.SortStableFunc(fills, func(a, b Fill) int {
		return cmp.Compare(b.Gain/float64(max(1, b.MissingBytes)), a.Gain/float64(max(1, a.MissingBytes)))
	})
	return fills
}

// NoteFilled is for a title that the plan cannot look at, for nobody has watched it since the start.
func (p *Planner) NoteFilled(f *Fill) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.demand.titles[f.ID]; r != nil && f.Rung < len(r.LadderKbps) {
		cached := make([]float64, len(r.LadderKbps))
		copy(cached, r.cached)
		cached[f.Rung] = 1
		p.demand.mu.Lock()
		defer p.demand.mu.Unlock()
		r.cached, p.demand.unsaved[f.ID] = cached, true
	}
}

// CarriedKbps returns the highest bitrate that most viewers' links carry.
func (p *Planner) CarriedKbps() float64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	reach := p.demand.links.shares()
	return 64 * math.Exp2(float64(max(0, slices.IndexFunc(append(reach[:], 0), func(share float64) bool { return share < 0.5 })-1))/4)
}

// WatchedAgo returns how long ago each title was last watched, of those that have been since the start.
func (p *Planner) WatchedAgo() map[string]time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	ago := map[string]time.Duration{}
	for _, r := range p.demand.titles {
		if r.seenSec > 0 {
			ago[r.Name] = time.Duration((p.demand.clockSec - r.seenSec + IntervalSec) * float64(time.Second))
		}
	}
	return ago
}
