package plan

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

// StartRead fetches a missing segment ahead of a viewer, if no fetch is under way, and reports whether it did.
// Reading while the backhaul is in use would take from viewers who need it now, for segments that may never be watched.
func (p *Planner) StartRead(fetches int) bool {
	prices := p.prices.Load()
	if prices.perKbps == 0 || fetches > 0 {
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
		best.fetcher.Fetch(best.readRung, best.readToSec+best.title.SegmentSec/2)
		best.readToSec += best.title.SegmentSec
	}
	return best != nil
}

// nextRead moves readToSec on to the first missing segment of the viewer's aim, and returns what that is worth for each bit: 0 if there is none.
func (v *Viewing) nextRead(p *prices) float64 {
	s, t := &v.seen, &v.title
	planned, aim := v.aim(s.LinkKbps)
	if !s.MayRead || planned == 0 || s.LinkKbps < readHeadroom*t.LadderKbps[aim] {
		return 0
	}
	if aim != v.readRung || v.readToSec < s.EndSec+t.SegmentSec || v.readToSec > s.EndSec+2*aheadSec {
		v.readRung, v.readToSec = aim, s.EndSec+t.SegmentSec // it may have asked for one more since
	}
	for ; v.readToSec < s.EndSec+aheadSec; v.readToSec += t.SegmentSec {
		switch t.Shelf.Look(aim, v.readToSec+t.SegmentSec/2) {
		case Missing:
			return (1 + p.reuses*v.record.Load().viewings()) / t.LadderKbps[aim] / (nearSec + v.readToSec - s.EndSec)
		case Absent:
			return 0
		case Held:
		}
	}
	return 0
}
