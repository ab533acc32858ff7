package pipeline

import (
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// addParameterSets makes the requested rendition, which is in x.entry, decodable after any other.
// It returns the init segment that they came from, or nil if it added none.
func (p *Pipeline) addParameterSets(x *exchange) *splice.Init {
	init := p.planParameterSets(x)
	if init == nil {
		p.noteBare(x)
	}
	return init
}

func (p *Pipeline) planParameterSets(x *exchange) *splice.Init {
	// After a virtual hit the decoder has another rendition's sets, whatever has been learnt about the title since.
	init, needed := x.ladder.Init, x.viewer.Substituted.Load()
	if x.ladder.Reason != "" {
		// While the others are unknown, a virtual hit may yet come between this segment and a repeat of it.
		if !x.ladder.Unsettled && !needed {
			return nil
		}
		patience := probePatience
		if needed {
			patience = probePatienceAfterVirtual
		}
		init = p.Library.Catalog.OwnInit(&x.match, patience, func() catalog.Fetch { return p.Library.Fetcher(x.borrowedHeader()) })
		if init == nil && x.match.Segment.InitURL != "" {
			return nil
		}
	}
	shape := p.Library.ShapeAt(&x.match, x.entry, init, false)
	shape.Tell(&x.match)
	if shape.Plan == nil || len(shape.Plan.Edits) == 0 || (!needed && (shape.Fault != "" || x.settings.Shadow || x.directives.NoTransform)) {
		return nil
	}
	x.plan, x.derivation = shape.Plan, "sets"
	return init
}

// noteBare is for a segment that leaves without parameter sets. If its title can take virtual
// hits, a cache downstream must not hand it to a viewer who has had one.
func (p *Pipeline) noteBare(x *exchange) {
	if x.editable && x.match.Segment.InitURL != "" && x.match.RuledOut() == "" {
		ladder := p.titleLadder(x, 0)
		x.bare = (ladder.Reason == "" && ladder.Init != nil && ladder.Init.HasParameterSets()) || ladder.Unsettled
	}
}
