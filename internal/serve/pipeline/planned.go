package pipeline

import (
	"slices"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// This file is where requests meet the plan.

// viewing returns the viewer's part in the plan, which it begins if need be. It is nil if the manifest states no
// bitrate.
func (p *Pipeline) viewing(a *requester) *viewer.Planned {
	m, own := &a.match, a.viewer.Planned.Load()
	if m.Kbps == 0 {
		return nil
	}
	// A viewer who asks for a rung that its manifest lacked must be using another copy of the manifest.
	isSame := own != nil && own.TitleID == m.Set.Title.ID && own.Ladder == m.Ladders[0] && own.Rungs == len(m.Ladder())
	if isSame && !slices.Contains(own.UnlistedKbps, m.Kbps) {
		return own
	}
	ladder := p.Reader.LadderOf(m.Ladder(), m.Segment.DurationSec, m.Live, m.Query)
	listed := uint32(0)
	own = &viewer.Planned{TitleID: m.Set.Title.ID, Ladder: m.Ladders[0], Rungs: len(ladder.Kbps)}
	own.Fetcher = p.Reader.Follow(ladder, a.viewer)
	thinning := a.client.Listing(m.Set.Title).Thinning
	for rung, r := range m.Ladder() {
		if thinning.Drops(r) && !thinning.Drops(m.Rendition) {
			own.UnlistedKbps = append(own.UnlistedKbps, r.Kbps)
		} else {
			listed |= 1 << rung
		}
	}
	own.Viewing = p.Core.Begin(ladder, listed, own.Fetcher)
	a.viewer.Planned.Store(own)
	return own
}

// followPlan logs the plan for this request, and says whether the edge may read ahead of the viewer.
func (s *search) followPlan() {
	d, guide := s.d, s.d.Guide
	if guide.AimKbps == 0 {
		return
	}
	d.record.Plan = &decisions.Plan{
		AimKbps:      guide.AimKbps,
		PricePerMbps: guide.PricePerMbps,
		UnlistedKbps: s.d.planned.UnlistedKbps,
	}
	for rung, kbps := range d.record.LadderKbps {
		if guide.Planned>>rung&1 == 1 {
			d.record.Plan.PlannedKbps = append(d.record.Plan.PlannedKbps, kbps)
		}
	}
	isStorable := !s.directives.NoStore && s.viewer.Storable()
	d.MayRead = isStorable && !d.Bounds.Shadow && !s.p.Cache.Origins.Down(s.want.Address)
	if !d.MayRead {
		return
	}
	follower, _ := d.planned.Fetcher.(*ahead.Follower)
	follower.AskAs(&ahead.Requester{
		Credentials: s.p.credentials(s.target),
		WantsCORS:   s.want.WantsCORS,
		Switchable:  d.Switchable(),
	})
	for _, r := range s.match.Ladder() {
		if r.Kbps == guide.AimKbps {
			s.p.Catalog.LoadPlaylist(r, s.match.Query, s.p.fetcher(s.target))
		}
	}
}

// thin returns the manifest for a viewer who will be steered. It is nil if all renditions are to stay.
func (p *Pipeline) thin(
	t *target, client *viewer.Client, title *catalog.Title, shown *library.Rendering,
) (*library.Rendering, catalog.Thinning) {
	treatment := p.treat(t.query, client, false)
	if !treatment.Lists() || t.directives.NoTransform {
		return nil, catalog.Thinning{}
	}
	thinning, isBound := client.EarlierThinning(title, t.ArrivedAt)
	mayBeSubstituted := treatment.Substitute
	if treatment.mayPass {
		// No virtual hit goes above what a player has asked for, so a shorter list would hold a device back after
		// its test. But lookalikes often lose their pass for a while, and then need that list.
		hasLookalikes := p.DeviceTests.HasLookalikes(t.testedDevice(), t.ArrivedAt)
		mayBeSubstituted = !hasLookalikes && p.Catalog.MayBePlainH264(title)
	}
	if !isBound && p.Core.Planner.Plan().MayThin() && (!mayBeSubstituted || title.Unswitchable()) {
		p.Catalog.Pair(title, preamblePatience, p.fetcher(t))
		thinning = p.Catalog.Thin(title, func(ladder []*catalog.Rendition) uint64 {
			first, _ := p.Catalog.First(ladder[0])
			return p.Core.Planner.Unlisted(p.Reader.LadderOf(ladder, first.Segment.DurationSec, first.Live, ""))
		})
	}
	dropped, first := thinning.IDs(title)
	if len(dropped) == 0 {
		return nil, catalog.Thinning{}
	}
	thinned := p.Manifests.Without(t.want.Address, shown, dropped, first)
	if thinned == nil {
		return nil, catalog.Thinning{}
	}
	return thinned, thinning
}
