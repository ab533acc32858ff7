// Package trial compares the viewers who get the policy with those who do not.
package trial

import (
	"math"
	"sync"
	"time"

	"gonum.org/v1/gonum/stat"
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
	mu     sync.Mutex
	since  time.Time
	groups [2]map[string]sum // control, treated
}

type sum struct{ qoe, segments float64 }

// Add counts one segment.
func (g *Guard) Add(viewer string, treated bool, qoe float64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	group := &g.groups[0]
	if treated {
		group = &g.groups[1]
	}
	if *group == nil {
		*group = map[string]sum{}
	}
	if s, known := (*group)[viewer]; known || len(*group) < maxViewers {
		(*group)[viewer] = sum{s.qoe + max(qoe, worstQoE), s.segments + 1}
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
	variance := 0.0
	for i, sign := range []float64{1, -1} {
		var means []float64
		for _, s := range g.groups[i] {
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
		g.since, g.groups = now, [2]map[string]sum{}
	}
	return shortfall, worse
}
