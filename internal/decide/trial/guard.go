// Package trial compares the viewers who get the policy with those who do not.
package trial

import (
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/nearhit/nearhit/internal/base/striped"
)

const (
	window      = 30 * time.Minute
	minViewers  = 10 // in each group
	minSegments = 5  // of a viewer that counts
	maxViewers  = 50_000
	// The policy's viewers do clearly worse if they trail by margin plus so many
	// standard errors. It is more than 2 because the test is made again and again.
	margin, standardErrors = 0.05, 3
	// worstQoE keeps one viewer's outage from deciding.
	worstQoE = -10
)

// A Guard watches both groups' estimated QoE. The zero value is ready, and safe for concurrent use.
type Guard struct {
	recent [64]striped.Stripe[groups] // by viewer, until Worse adds them up

	// led is set when a viewer has been steered or planned for. The control group then takes the room that this frees, so only stalls can be compared.
	led atomic.Bool

	mu     sync.Mutex
	since  time.Time
	groups groups
}

// groups are the control group and the treated one.
type groups [2]map[string]sum

func (g *groups) add(group int, viewer string, more sum) {
	if g[group] == nil {
		g[group] = map[string]sum{}
	}
	if s, known := g[group][viewer]; known || len(g[group]) < maxViewers {
		g[group][viewer] = sum{s.qoe + more.qoe, s.stallCost + more.stallCost, s.segments + more.segments}
	}
}

var seed = maphash.MakeSeed()

type sum struct{ qoe, stallCost, segments float64 }

// Add counts one segment. stallCost is the part of its QoE that a stall has taken.
func (g *Guard) Add(viewer string, treated, led bool, qoe, stallCost float64) {
	if led && !g.led.Load() {
		g.led.Store(true)
	}
	stripe := striped.Set[groups](g.recent[:]).Lock(maphash.String(seed, viewer))
	defer stripe.Unlock()
	stripe.Value.add(index(treated), viewer, sum{max(qoe, worstQoE), min(stallCost, -worstQoE), 1})
}

func (g *Guard) takeRecent() {
	for i := range g.recent {
		stripe := &g.recent[i]
		stripe.Lock()
		recent := stripe.Value
		stripe.Value = groups{}
		stripe.Unlock()
		for group, viewers := range recent {
			for viewer, s := range viewers {
				g.groups.add(group, viewer, s)
			}
		}
	}
}

// Worse reports whether the policy's viewers do clearly worse, and by how much.
// It then starts afresh, as it does when enough has been seen for a whole window.
func (g *Guard) Worse(now time.Time) (shortfall float64, worse bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.since.IsZero() {
		g.since = now
	}
	g.takeRecent()
	variance := 0.0
	for i, sign := range []float64{1, -1} {
		var means []float64
		for _, s := range g.groups[i] {
			if g.led.Load() {
				s.qoe = -s.stallCost
			}
			if s.segments >= minSegments {
				means = append(means, s.qoe/s.segments)
			}
		}
		if len(means) < minViewers && len(g.groups[i]) < maxViewers {
			return 0, false
		}
		mean, spread := stat.MeanVariance(means, nil)
		shortfall, variance = shortfall+sign*mean, variance+spread/float64(len(means))
	}
	worse = shortfall > margin+standardErrors*math.Sqrt(variance)
	if worse || now.Sub(g.since) > window {
		g.since, g.groups = now, groups{}
		g.led.Store(false)
	}
	return shortfall, worse
}
