package agent

import (
	"fmt"
	"math"
)

// A Policy chooses among the options of a miss or, if it is a [WidePolicy], of any request. The policies of this
// package are safe for concurrent use.
type Policy interface {
	// Name is the policy's name in flags, reports and the decision log.
	Name() string
	// Choose sets each option's Probability and returns the index of the one to
	// serve. There are at least two. An index out of range means the first.
	Choose(obs *Observation) int
}

// A WidePolicy may be asked on a hit too, and may be offered fetches of rungs that were not asked for.
type WidePolicy interface {
	Policy
	ChoosesAll() bool
}

// ChoosesAll reports whether p is a [WidePolicy] that wants those choices.
func ChoosesAll(p Policy) bool {
	wide, ok := p.(WidePolicy)
	return ok && wide.ChoosesAll()
}

// Written returns the policy named exact, lower, closest, highest or rule.
//
// exact always fetches. lower serves the highest cached rendition below the
// requested one, closest the nearest in bitrate, and highest the highest.
func Written(name string) (Policy, error) {
	var score func(*Observation, *Option) float64
	switch name {
	case "rule":
		return DefaultRule(), nil
	case "exact":
		score = func(*Observation, *Option) float64 { return math.Inf(-1) }
	case "lower":
		score = func(obs *Observation, o *Option) float64 {
			if o.Kbps > obs.RequestedKbps {
				return math.Inf(-1)
			}
			return o.Kbps
		}
	case "closest":
		score = func(obs *Observation, o *Option) float64 { return -math.Abs(o.Kbps - obs.RequestedKbps) }
	case "highest":
		score = func(_ *Observation, o *Option) float64 { return o.Kbps }
	default:
		return nil, fmt.Errorf("unknown policy %q; use a3c, rule, exact, lower, closest or highest", name)
	}
	return &baseline{name, score}, nil
}

// A baseline serves the cached option with the best score, and fetches if all score −∞.
type baseline struct {
	name  string
	score func(*Observation, *Option) float64
}

func (b *baseline) Name() string { return b.name }

func (b *baseline) Choose(obs *Observation) int {
	return chooseBest(obs, func(o *Option) float64 {
		if o.Fetch {
			return math.Inf(-1)
		}
		return b.score(obs, o)
	})
}

// chooseBest gives all probability to the first option with the highest score.
func chooseBest(obs *Observation, score func(*Option) float64) int {
	best, highest := 0, math.Inf(-1)
	for i := range obs.Options {
		obs.Options[i].Probability = 0
		if s := score(&obs.Options[i]); s > highest {
			best, highest = i, s
		}
	}
	obs.Options[best].Probability = 1
	return best
}

// IsBaseline reports whether a policy is lower, closest or highest. These take no notice of a viewer's bounds.
func IsBaseline(p Policy) bool {
	b, isWritten := p.(*baseline)
	return isWritten && b.name != "exact"
}

// IsExact reports whether p is the policy of a plain cache, which nothing overrules.
func IsExact(p Policy) bool {
	b, isWritten := p.(*baseline)
	return isWritten && b.name == "exact"
}
