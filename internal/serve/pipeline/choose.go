package pipeline

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// choice is the state of the search for a way to answer.
type choice struct {
	delivery    *delivery
	offers      []agent.Offer
	substitutes []catalog.Substitute // by rung, for the offers of other renditions
	refusal     string               // why no other rendition is offered
	struck      []agent.Offer        // could not be opened
	strikeCause string               // of the last of them

	unfitRungs uint64        // a bit for each that cannot stand in
	boundBy    agent.BoundBy // besides the rules that the decision core applies

	isHit            bool // the requested rendition is offered from the store
	wide             bool // others are offered even so, and from the origin too
	awaitsTranscoder bool
	originLate       bool // its first byte did not come in time, so a substitute is wanted
	// What the origin gave instead of the segment. One of them is set once it has failed.
	originFailure *cache.Entry
	originErr     error
}

// chooseAndOpen asks the policy, and opens its pick. A pick that cannot be opened is struck, and
// the policy is asked again about the rest. Failover from a neighbour or from the origin is this same loop.
func (p *Pipeline) chooseAndOpen(x *exchange) {
	d := p.newDelivery(x)
	x.delivery = d
	d.arrive()
	for first := true; ; first = false {
		p.offer(x)
		pick, ok := p.choose(x)
		if first {
			p.expectNext(x) // before the pick is opened, which may wait for the origin
		}
		if !ok {
			x.useOriginFailure()
			break
		}
		if pick.Source == agent.FromOrigin && pick.Key == x.key && !x.awaitsTranscoder && p.transcodingIsQuicker(x) {
			x.awaitsTranscoder = true
			continue
		}
		wasLate := x.originLate
		cause, opened := sources[pick.Source].open(p, x, pick)
		if opened {
			break
		}
		x.strikeCause = cmp.Or(cause, x.strikeCause)
		if x.originLate == wasLate { // a late origin is still the last resort
			x.struck = append(x.struck, pick)
		}
	}
	d.commit()
	if d.turn.Probe && !x.originLate && !x.originHasFailed() {
		x.want.Meter = d
		p.Library.Cache.Start(x.want)
	}
}

func (c *choice) isStruck(o agent.Offer) bool {
	return slices.ContainsFunc(c.struck, func(s agent.Offer) bool { return s.Rung == o.Rung && s.Source == o.Source })
}

func (c *choice) originHasFailed() bool { return c.originFailure != nil || c.originErr != nil }

// standIn is the policy while the origin is down or late.
var standIn, _ = agent.Written("closest")

// choose reports false if the policy wants the requested rendition, and no source is left for that.
func (p *Pipeline) choose(x *exchange) (agent.Offer, bool) {
	d, policy := x.delivery, x.settings.Policy
	onlyOriginHasIt := len(x.offers) > 0 && x.offers[0].Source == agent.FromOrigin
	down := x.originHasFailed() || (onlyOriginHasIt && p.Library.Origins.Down(x.want.Address))
	if d.request.Bounds.OriginFailing = down || x.originLate; d.request.Bounds.OriginFailing {
		policy = standIn
	}
	if !x.isHit || x.wide {
		d.request.Origin = p.Library.Origins.Base(x.want.Address)
	}
	d.choose(x.offers, policy)
	bound := x.boundBy | d.turn.BoundBy
	if x.ladder == ladderOfClass[x.viewer.Class] {
		bound |= x.viewer.Class.Rule()
	}
	d.record.BoundBy = bound.Names()
	switch r := &d.record; {
	case r.Policy != "" && r.ChosenKbps != r.ServedKbps:
		r.Reason = "shadow mode"
	case r.Action == agent.Hit:
		r.Reason = ""
	case r.Action == agent.Virtual && down:
		r.Reason = "the origin is down, so a cached rendition stood in"
	case r.Action == agent.Virtual && x.originLate:
		r.Reason = "the origin's first byte was late, so a cached rendition stood in"
	case d.overruled():
		r.Reason = ""
	case r.Policy == "" && d.turn.BoundBy != 0:
		r.Reason = decisions.BoundReason(d.turn.BoundBy.Names())
	default:
		r.Reason = cmp.Or(x.strikeCause, x.refusal)
	}
	i := slices.IndexFunc(x.offers, func(o agent.Offer) bool { return o.Rung == d.turn.Served })
	if i < 0 {
		return agent.Offer{}, false
	}
	return x.offers[i], true
}

// useOriginFailure passes on what the origin gave, since nothing can stand in.
func (x *exchange) useOriginFailure() {
	x.entry, x.originFailure = x.originFailure, nil
	if x.entry == nil {
		x.refuseFor(x.originErr)
	}
}

// A shadow asks a policy, notes the answer, and serves what was asked for.
type shadow struct {
	agent.Policy
	chosen        int
	probabilities [agent.MaxOptions]float64
}

// Name is that of what is carried out, so that the decision core rescues nobody. A baseline is never rescued, and stays unbound.
func (s *shadow) Name() string {
	if agent.IsBaseline(s.Policy) {
		return s.Policy.Name()
	}
	return "exact"
}

func (s *shadow) ChoosesAll() bool { return agent.ChoosesAll(s.Policy) }

// Choose gives the request all probability, for eviction must follow what is served.
func (s *shadow) Choose(obs *agent.Observation) int {
	s.chosen = s.Policy.Choose(obs)
	for i := range obs.Options {
		s.probabilities[i], obs.Options[i].Probability = obs.Options[i].Probability, 0
	}
	obs.Options[0].Probability = 1
	return 0
}

// restore puts the policy's own probabilities back, for the log.
func (s *shadow) restore(obs *agent.Observation) {
	for i := range obs.Options {
		obs.Options[i].Probability = s.probabilities[i]
	}
}
