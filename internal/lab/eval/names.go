package eval

import (
	"cmp"
	"fmt"
	"strings"
)

// policyName returns the result's policy without its eviction or its model.
func (r *Result) policyName() string {
	name, _, _ := strings.Cut(r.Policy, ":")
	name, _, _ = strings.Cut(name, "@")
	return name
}

// isNearhit reports whether the result is of one of nearhit's own policies, and not of a baseline.
func (r *Result) isNearhit() bool {
	name := r.policyName()
	return name == "a3c" || name == "rule" || name == "steer"
}

// isPlainCache reports whether the result is of a cache that serves what is asked for, from the whole ladder.
func (r *Result) isPlainCache() bool {
	name := r.policyName()
	return name == "exact" || name == "lru" || name == "utility"
}

// Label returns the name to show to people. It is Policy, except that a plain cache is called that.
func (r *Result) Label() string {
	if !r.isPlainCache() {
		return r.Policy
	}
	name, eviction, _ := strings.Cut(r.Policy, ":")
	if name == "exact" {
		name = "lru"
	}
	details := cmp.Or(eviction, name)
	if r.PrefetchMbps > 0 {
		details += ", prefetching"
	}
	return fmt.Sprintf("plain cache (%s)", details)
}

// fullName is Label for a reader who does not know which policies are nearhit's.
func (r *Result) fullName() string {
	if r.isNearhit() {
		return fmt.Sprintf("nearhit (%s)", r.Policy)
	}
	return r.Label()
}

// inSentence is fullName with the words that a sentence needs around it.
func (r *Result) inSentence() string {
	switch {
	case r.isNearhit():
		return r.fullName()
	case r.policyName() == "exec":
		return "your policy (" + r.Policy + ")"
	case r.isPlainCache():
		return "a " + r.Label()
	}
	return "the " + r.Policy + " baseline"
}

var descriptions = map[string]string{
	"a3c":     "nearhit with its learned policy, which is the default.",
	"rule":    "nearhit with its written rule in place of the learned policy.",
	"steer":   "nearhit with virtual hits turned off. It only leads players to ask for the rung that it prefers.",
	Trimmed:   "A plain cache whose manifests list only the best subset of the rungs, found by search with hindsight.",
	"exec":    "A policy of your own, which ran as this command.",
	"lower":   "A baseline that answers a miss with the nearest cached rung below the one asked for.",
	"closest": "A baseline that answers a miss with the cached rung nearest to the one asked for.",
	"highest": "A baseline that answers a miss with the highest cached rung.",
}

var evictionDescriptions = map[string]string{
	"lru":     "what was used least recently",
	"utility": "what has the fewest requests per byte",
	"policy":  "as nearhit does",
}

// description says in a sentence or two what was run.
func (r *Result) description() string {
	switch {
	case r.isPlainCache():
		return fmt.Sprintf("An ordinary cache, which always serves what was asked for. It evicts %s.",
			evictionDescriptions[r.Eviction])
	case r.LadderKbps != nil:
		return fmt.Sprintf("%s Here that is %s kbit/s.", descriptions[Trimmed], listKbps(r.LadderKbps))
	}
	return descriptions[r.policyName()]
}

func listKbps(ladderKbps []float64) string {
	texts := make([]string, len(ladderKbps))
	for i, kbps := range ladderKbps {
		texts[i] = fmt.Sprintf("%.0f", kbps)
	}
	return strings.Join(texts, ", ")
}
