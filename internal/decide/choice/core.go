// Package choice answers one question: which rung for this request? The server and the simulator take every request
// for a video segment through it, so a policy never learns from what the server cannot know.
//
// Start reading in decision.go, which has a request's whole way, and calls on the other parts of the decision side:
//
//	playback     what is known of this viewer
//	site         what the link carries, what is watched, and on what links
//	plan         the price of the backhaul, and the rungs of each ladder
//	levers       how a player is led to a rung
//	background   what is fetched that nobody waits for
//
// Time is an argument, in seconds.
package choice

import (
	"sync/atomic"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/throughput"
)

// A Core holds what all viewers of one edge share. It is safe for concurrent use.
type Core struct {
	Site    *site.Site
	Planner *plan.Planner
	Reader  *background.Reader

	ledger  *cachepolicy.Ledger
	fitted  atomic.Pointer[Fitted]
	viewers atomic.Uint64
}

// Fitted is what has been learned, besides the policy. Regressors may be nil.
type Fitted struct {
	Controls   controls.Controls
	Regressors *throughput.Regressors
}

// NewCore returns a Core that records its choices in ledger, for eviction.
func NewCore(planner *plan.Planner, ledger *cachepolicy.Ledger, fitted Fitted) *Core {
	c := &Core{Site: planner.Site, Planner: planner, Reader: background.NewReader(planner), ledger: ledger}
	c.SetFitted(fitted)
	return c
}

// SetFitted holds from the next request on.
func (c *Core) SetFitted(fitted Fitted) {
	c.fitted.Store(&fitted)
	c.Planner.SetControls(fitted.Controls.Plan)
}

// Update is to be called every site.IntervalSec. Only one may run at a time.
func (c *Core) Update(nowSec float64) {
	c.Planner.Update(nowSec)
	c.Reader.Update(nowSec)
}

// StartRead is [background.Reader.StartRead]. queued is how many fetches are waiting to begin.
func (c *Core) StartRead(queued int) bool {
	return c.Reader.StartRead(&c.fitted.Load().Controls.Reading, c.Site.Fetches()+queued)
}

// A Viewer is one playback. The zero value is a new one. It is not safe for concurrent use.
type Viewer struct {
	playback.Playback

	id    uint64
	pacer levers.Pacer
}

// A Viewing is a viewer's stay in one ladder, as the site, the plan and reading ahead follow it.
type Viewing struct {
	site.Viewing

	follower *background.Follower
}

// Begin returns a viewing, or nil for a ladder that is too long to plan.
// listed has a bit for each rung that the viewer can be given.
func (c *Core) Begin(ladder site.Ladder, listed uint32, fetcher background.Fetcher) *Viewing {
	if len(ladder.Kbps) > site.MaxRungs {
		return nil
	}
	v := &Viewing{Viewing: site.Viewing{Ladder: ladder, Listed: listed, FirstRungs: c.Planner.Plan().Rungs(ladder)}}
	v.follower = background.Follow(&v.Viewing, fetcher)
	return v
}
