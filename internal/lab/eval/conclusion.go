package eval

import (
	"fmt"
	"math"
	"slices"
)

// A Conclusion is what a run shows, in words.
type Conclusion struct {
	// Headline compares nearhit with the best plain cache, if the run has both, and names any other that came first.
	Headline string
	// Details give the bitrates and stalls behind it, and name any stronger rival.
	Details []string

	subject, baseline int // indices of the results that Headline compares; equal if there is only one
}

// Conclude compares the first of nearhit's policies with the best plain cache.
// Without the one it takes the first result that is no plain cache, and without
// the other the best result that is left. There must be at least one result.
func Conclude(results []Result) Conclusion {
	var c Conclusion
	c.subject = slices.IndexFunc(results, func(r Result) bool { return r.isNearhit() })
	if c.subject < 0 {
		c.subject = max(0, slices.IndexFunc(results, func(r Result) bool { return !r.isPlainCache() }))
	}
	subject := &results[c.subject]
	if len(results) == 1 {
		c.Headline = fmt.Sprintf("In this simulation, %s got a QoE of %.3f, with nothing to compare it with.",
			subject.inSentence(), subject.QoE)
		return c
	}
	c.baseline = best(results, func(r *Result) bool { return r != subject && r.isPlainCache() })
	if c.baseline < 0 {
		c.baseline = best(results, func(r *Result) bool { return r != subject })
	}
	baseline := &results[c.baseline]
	c.Headline = fmt.Sprintf("In this simulation, %s %s.", subject.inSentence(), compare(subject, baseline))
	c.Details = []string{
		fmt.Sprintf("Its viewers got %.0f kbit/s against %.0f, stalled for %.4f s a segment against %.4f, "+
			"and waited %.1f s to start against %.1f.",
			subject.BitrateKbps, baseline.BitrateKbps, subject.StallSec, baseline.StallSec, subject.StartupSec,
			baseline.StartupSec),
	}
	if first := best(results, func(*Result) bool { return true }); results[first].QoE > max(subject.QoE, baseline.QoE) {
		c.Headline += fmt.Sprintf(" The highest QoE, %.3f, went to %s.",
			results[first].QoE, results[first].inSentence())
	}
	if (subject.QoE-baseline.QoE)*(subject.BitrateKbps-baseline.BitrateKbps) < 0 {
		c.Details[0] += " So the higher QoE is not that of the higher mean bitrate, for QoE also counts stalls, " +
			"switches and how evenly viewers are served."
	}
	rival := best(results, func(r *Result) bool { return r != subject && !r.isNearhit() && r.QoE > baseline.QoE })
	if rival >= 0 {
		c.Details = append(c.Details, fmt.Sprintf("Against the strongest baseline in this run, it %s.",
			compare(subject, &results[rival])))
	}
	return c
}

// best returns the index of the eligible result with the highest QoE, or -1.
func best(results []Result, eligible func(*Result) bool) int {
	found := -1
	for i := range results {
		if eligible(&results[i]) && (found < 0 || results[i].QoE > results[found].QoE) {
			found = i
		}
	}
	return found
}

// compare returns the predicate of a sentence about subject. It names a winner
// only if the difference lies outside its 95% interval.
func compare(subject, other *Result) string {
	lead, interval := subject.Lead(other)
	scores := fmt.Sprintf("a QoE of %.3f against %.3f", subject.QoE, other.QoE)
	if len(subject.SeedQoE) < 2 {
		return fmt.Sprintf("got %s for %s, but one seed cannot show whether they really differ",
			scores, other.inSentence())
	}
	verdict := "did worse than"
	switch {
	case math.Abs(lead) <= interval:
		verdict = "was not clearly better or worse than"
	case lead > 0:
		verdict = "did better than"
	}
	return fmt.Sprintf("%s %s, with %s (a difference of %+.3f ±%.3f)",
		verdict, other.inSentence(), scores, lead, interval)
}
