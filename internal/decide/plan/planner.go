package plan

import (
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/site"
)

// A Planner keeps a site's plan up to date. It is the plan's only writer, and no reader waits for it.
type Planner struct {
	Site *site.Site

	cacheBytes int64
	mu         sync.Mutex // is held to plan
	current    atomic.Pointer[Plan]
}

// NewPlanner returns one with a first plan, from what the site has loaded.
func NewPlanner(s *site.Site, cacheBytes int64) *Planner {
	p := &Planner{Site: s, cacheBytes: cacheBytes}
	p.current.Store(Make(s.Snapshot(site.Conditions{Link: s.Link()}), nil, controls.Default().Plan, cacheBytes))
	return p
}

// Plan returns the current one.
func (p *Planner) Plan() *Plan { return p.current.Load() }

// SetControls holds at once, so that the first viewer's manifest follows them.
func (p *Planner) SetControls(c controls.Plan) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := p.Plan(); c != last.controls {
		p.current.Store(Make(last.Site, last, c, p.cacheBytes))
	}
}

// Update brings the site up to date, and plans anew if that is due.
func (p *Planner) Update(nowSec float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	conditions, last := p.Site.Update(nowSec), p.Plan()
	if last.IsOutdated(&conditions) {
		p.current.Store(Make(p.Site.Snapshot(conditions), last, last.controls, p.cacheBytes))
	}
}

// Unlisted is [Plan.Unlisted], unless other traffic shares the link. That may end at any moment, and a manifest binds a
// whole viewing.
func (p *Planner) Unlisted(l site.Ladder) uint64 {
	if p.Site.Link().Shared {
		return 0
	}
	return p.Plan().Unlisted(l)
}

// Prospect implements cachepolicy.Plan.
func (p *Planner) Prospect(at cachepolicy.Place) (float64, bool) { return p.Plan().Prospect(at) }
