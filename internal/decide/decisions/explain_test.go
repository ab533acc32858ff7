package decisions

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
)

// drawDecision draws a record as the pipeline can write it.
func drawDecision(t *rapid.T) *Record {
	rung := rapid.SampledFrom([]float64{250, 600, 1400})
	r := &Record{RequestedKbps: rung.Draw(t, "requested"), ServedKbps: rung.Draw(t, "served"), Action: agent.Fetch}
	r.Outcome.Complete = rapid.Bool().Draw(t, "complete")
	isExact := r.ServedKbps == r.RequestedKbps
	if isCached := rapid.Bool().Draw(t, "cached"); isCached && isExact {
		r.Action = agent.Hit
	} else if isCached {
		r.Action, r.CachedKbps = agent.Virtual, []float64{r.ServedKbps}
	}
	if !isExact || rapid.Bool().Draw(t, "asked") {
		r.Policy, r.ChosenKbps = "a3c", r.ServedKbps
		r.Observation = &agent.Observation{Options: []agent.Option{
			{Kbps: r.RequestedKbps, Fetch: r.Action != agent.Hit}, {Kbps: r.ServedKbps, Fetch: r.Action == agent.Fetch},
		}}
	}
	switch isSpecial := rapid.Bool().Draw(t, "special"); {
	case !isSpecial:
	case r.Action == agent.Virtual:
		r.Policy, r.Reason = "closest", rapid.SampledFrom([]string{OriginLate, OriginDown}).Draw(t, "reason")
	case isExact && r.Observation != nil && rapid.Bool().Draw(t, "shadow"):
		r.Group, r.Reason, r.ChosenKbps = Shadow, "shadow mode", r.ServedKbps+1
	case isExact && r.Action == agent.Fetch:
		r.Reason = "the cached rendition is damaged"
	}
	return r
}

func TestEveryExplanationAgreesWithItsRecord(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := drawDecision(t)
		lines := Explain(r)
		headline, all := lines[0], strings.Join(lines, "\n")
		wasAsked := r.Observation != nil && r.Policy != "closest"
		for text, want := range map[string]bool{
			"was not followed": wasAsked && r.ChosenKbps != r.ServedKbps,
			"closest":          false,
			"chose " + kbps(r.ChosenKbps) + " kbit/s":               wasAsked,
			"asked for " + kbps(r.RequestedKbps) + " kbit/s":        true,
			"The viewer got " + kbps(r.ServedKbps) + " kbit/s from": r.Outcome.Complete,
			"as a virtual hit":  r.Action == agent.Virtual,
			"It was not cached": r.Action != agent.Hit,
		} {
			if strings.Contains(all, text) != want {
				t.Errorf("%q should be in it: %t. It is:\n%s", text, want, all)
			}
		}
		if strings.Contains(headline, "in place of") != (r.Outcome.Complete && r.ServedKbps != r.RequestedKbps) ||
			!strings.Contains(headline, r.Note()) {
			t.Errorf("the note is %q, and the headline: %s", r.Note(), headline)
		}
	})
}
