package sim

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
)

// holdings are one segment as a viewer's site has it. They implement choice.Holdings.
type holdings struct {
	site       *node
	object     object
	nearby     uint32 // a bit for each rung that another site holds
	switchable bool   // the viewer may have what was transcoded
}

func (s *Sim) holdingsOf(v *viewer, o object) *holdings {
	s.holdings = holdings{v.site, o, s.nearby(v.site, o), v.decision.Switchable()}
	return &s.holdings
}

func (h *holdings) Offer(rung int, source choice.Source) (offer choice.Offer, ok bool) {
	c, o := h.site.cache, object{h.object.title, h.object.segment, rung}
	switch source {
	case choice.FromStore:
		ok = c.holds(o)
		if ok {
			offer.SizeBytes = c.world.SizeBytes(o.title, o.segment, rung)
		}
	case choice.FromTranscoder:
		ok = h.switchable && h.site.hasTranscoded(o)
	case choice.FromNeighbour:
		ok = h.nearby>>rung&1 == 1
	case choice.FromOrigin:
		ok, offer.Arriving = true, c.arriving[o.title][o.segment]>>rung&1 == 1
	}
	offer.Key = o.key()
	return offer, ok
}

func (h *holdings) CachedAhead(rung int) (bits uint8) {
	for i, held := range h.site.cache.held[h.object.title][h.object.segment+1:][:agent.Lookahead] {
		bits |= uint8(held>>rung&1) << i
	}
	return bits
}

// hasTranscoded reports whether o has been made, and what it was made from is still cached.
func (at *node) hasTranscoded(o object) bool {
	source, made := at.transcoded.Get(o)
	return made && at.cache.holds(object{o.title, o.segment, source})
}
