package eval

import (
	"context"
	"math"
	"strings"

	"github.com/nearhit/nearhit/cachepolicy"
)

// Trimmed names what an operator would do without nearhit: a plain cache, with rungs dropped from every manifest.
const Trimmed = "trimmed"

// A trim has a bit for each rung that is kept. The lowest always is.
type trim struct {
	rungs    uint32
	eviction cachepolicy.Order
}

// Trim gives each contender named trimmed the rungs, and unless it names one the eviction, with the best QoE.
// It climbs from the best ladder of one or two rungs, on the job's own first seeds, so the baseline has the benefit of
// hindsight.
func (j Job) Trim(ctx context.Context, contenders []Contender) error {
	const searchSeeds = 2
	j.Seeds, j.OnRun = min(j.Seeds, searchSeeds), nil
	for i := range contenders {
		c := &contenders[i]
		name, _, hasEviction := strings.Cut(c.Name, ":")
		if name != Trimmed {
			continue
		}
		rungs, tried := len(j.Scenario.LadderKbps), map[trim]bool{}
		best, bestQoE := trim{1, c.Edge.Eviction}, math.Inf(-1)
		next := append(best.neighbours(rungs, false), best, trim{1<<rungs - 1, best.eviction})
		for improved := true; improved; next = best.neighbours(rungs, !hasEviction) {
			improved = false
			for _, t := range next {
				if tried[t] {
					continue
				}
				tried[t] = true
				results, err := j.Run(ctx, t.applied(*c))
				if err != nil {
					return err
				}
				if results[0].QoE > bestQoE {
					best = t
					bestQoE = results[0].QoE
					improved = true
				}
			}
		}
		*c = best.applied(*c)
	}
	return nil
}

// neighbours differ by one rung added, dropped or moved by a step, or by their eviction.
func (t trim) neighbours(rungs int, otherEviction bool) (near []trim) {
	for rung := 1; rung < rungs; rung++ {
		near = append(near, trim{t.rungs ^ 1<<rung, t.eviction})
		if pair := t.rungs >> rung & 3; rung+1 < rungs && (pair == 1 || pair == 2) {
			near = append(near, trim{t.rungs ^ 3<<rung, t.eviction})
		}
	}
	if otherEviction {
		near = append(near, trim{t.rungs, cachepolicy.ByRequests}, trim{t.rungs, cachepolicy.ByRecency})
	}
	return near
}

func (t trim) applied(c Contender) Contender {
	c.Edge.Eviction, c.Rungs = t.eviction, nil
	for rung := range 32 {
		if t.rungs>>rung&1 == 1 {
			c.Rungs = append(c.Rungs, rung)
		}
	}
	return c
}
