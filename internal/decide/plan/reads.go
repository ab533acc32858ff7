package plan

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/backhaul"
)

// A Fetcher gets segments into the cache in one viewer's name.
type Fetcher interface {
	// Fetch begins to, and does not wait.
	Fetch(rung int, atSec float64)
}

// ReadsDue signals when to try StartRead: after an update or a fetch, which is when the simulator does, and after Prompt.
func (p *Planner) ReadsDue() <-chan struct{} { return p.readsDue }

// Prompt makes reads due.
func (p *Planner) Prompt() {
	select {
	case p.readsDue <- struct{}{}:
	default:
	}
}

// StartRead fetches a missing segment ahead of a viewer, if the backhaul has room beside that many fetches, and reports whether it did.
// A read on a busy backhaul would take from viewers who need it now, for a segment that may never be watched.
func (p *Planner) StartRead(fetches int) bool {
	prices := p.prices.Load()
	if !prices.guides() || p.link().Shared || float64(fetches)*prices.fetchKbps > readShare*prices.capacityKbps {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	var best *Viewing
	highest := 0.0
	for _, v := range p.viewings {
		if worth := v.nextRead(prices); worth > highest {
			best, highest = v, worth
		}
	}
	if best != nil {
		best.fetcher.Fetch(best.read.rung, best.read.toSec+best.title.SegmentSec/2)
		best.read.toSec += best.title.SegmentSec
	}
	return best != nil
}

// fetchKbps returns what a typical fetch for these viewers would take of an idle backhaul.
func fetchKbps(viewings []*Viewing, roundTripSec float64) (kbps float64) {
	for _, v := range viewings {
		mostKbps := 1e3 * agent.PrefetchDemandMbps(slices.Max(v.title.LadderKbps))
		if _, rung := v.aim(v.seen.LinkKbps); roundTripSec > 0 {
			kbit := v.title.LadderKbps[rung] * v.title.SegmentSec
			mostKbps = min(mostKbps, kbit/(roundTripSec+backhaul.SlowStartSec(roundTripSec, 125*kbit)))
		}
		kbps += min(mostKbps, cmp.Or(v.seen.LinkKbps, mostKbps)) / float64(len(viewings))
	}
	return kbps
}

// A cursor is how far one rung has been read for a viewer.
type cursor struct {
	rung     int
	toSec    float64 // in the title
	sinceSec float64 // when the viewer was first read for on this rung, or 0
}

// readRung returns the rung that the viewer is to have, and false if nothing is to be read for it.
func (v *Viewing) readRung() (int, bool) {
	planned, rung := v.aim(v.seen.LinkKbps)
	if own := slices.Index(v.title.LadderKbps, v.seen.Kbps); v.isPinned && own >= 0 {
		rung = own
	}
	return rung, v.seen.MayRead && planned != 0 && v.seen.BufferSec <= deepSec && v.seen.LinkKbps >= readHeadroom*v.title.LadderKbps[rung]
}

// nextRead moves the cursor on to the first segment that is missing, and returns what that is worth for each bit: 0 if there is none.
func (v *Viewing) nextRead(p *prices) float64 {
	rung, wanted := v.readRung()
	if !wanted {
		return 0
	}
	s, t, c := &v.seen, &v.title, &v.read
	// A viewer who plays a lower rung from the cache climbs only to a long run of the higher one. Reads that it kept overtaking would leave holes.
	climbs := p.perKbps > 0 && s.Hit && s.Kbps < t.LadderKbps[rung]
	if rung != c.rung || c.sinceSec == 0 {
		*c = cursor{rung: rung, sinceSec: s.AtSec}
	}
	if c.toSec < s.EndSec+t.SegmentSec || c.toSec > s.EndSec+2*aheadSec {
		if c.toSec = s.EndSec + t.SegmentSec; climbs { // it may have asked for one more since
			c.toSec += t.SegmentSec * math.Floor(climbLeadSec/t.SegmentSec)
		}
	}
	// The longer a viewer and its plan have lasted, the longer they are likely to.
	mostSec := float64(aheadSec)
	if p.perKbps == 0 {
		mostSec = roomySegments * t.SegmentSec
	}
	for endSec := s.EndSec + min(mostSec, 2*t.SegmentSec+lastingTimes*(s.AtSec-c.sinceSec)); c.toSec < endSec; c.toSec += t.SegmentSec {
		switch t.Shelf.Look(rung, c.toSec+t.SegmentSec/2) {
		case Missing:
			r, distanceSec := v.record.Load(), c.toSec-s.EndSec
			if climbs {
				distanceSec = climbSec
			}
			return (1 + p.reuses*r.viewings() + followerWorth*(r.watching-1)) / t.LadderKbps[rung] / (nearSec + distanceSec)
		case Absent:
			return 0
		case Held:
		}
	}
	return 0
}
