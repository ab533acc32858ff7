package decisions

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"

	"github.com/dustin/go-humanize"

	"github.com/nearhit/nearhit/agent"
)

// Explain tells a decision in plain words, a sentence or two to a line.
func Explain(r *Record) []string {
	if r.Action == Prefetch {
		return []string{
			fmt.Sprintf("At %s, viewer %s was watching %s at %s kbit/s.",
				r.Time.Format(time.DateTime+" MST"), r.Viewer, r.Title, kbps(r.RequestedKbps)),
			"Series prefetch: " + r.Reason + ".",
		}
	}
	asked := fmt.Sprintf("At %s, viewer %s asked for %s kbit/s of %s, %.1f s in (%s).",
		r.Time.Format(time.DateTime+" MST"), r.Viewer, kbps(r.RequestedKbps), r.Title, r.PositionSec, r.Segment)
	lines := []string{because(r), asked, explainCache(r)}
	if r.Plan != nil {
		lines = append(lines, explainPlan(r.Plan))
	}
	lines = append(lines, explainChoice(r)...)
	if bound := BoundReason(r.BoundBy); bound != "" && bound != r.Reason {
		lines = append(lines, "Some options were ruled out ("+strings.Join(r.BoundBy, ", ")+"): "+bound+".")
	}
	if r.Steering != nil {
		lines = append(lines, explainSteering(r)...)
	}
	lines = append(lines, explainOutcome(r))
	if r.Action == agent.Virtual && r.Fetch == Started {
		lines = append(lines,
			"A fetch went on as well, with nobody waiting for it, which shows how fast the origin is now.")
	}
	if r.NotStored != "" {
		lines = append(lines, "It was not stored for later viewers: "+httpcache.Refusal(r.NotStored).Advice()+".")
	}
	return lines
}

func explainCache(r *Record) string {
	switch {
	case r.Source == Transcoded:
		return "It was not cached, so the edge made it from a higher rendition."
	case r.askedWasCached():
		return "That rendition was cached, but another could have been served in its place."
	case r.Action == agent.Hit:
		return "That rendition was cached, so there was nothing to decide."
	case len(r.CachedKbps) == 0:
		return "It was not cached, and neither was any rendition that could stand in for it."
	}
	return fmt.Sprintf("It was not cached, but the cache had %s kbit/s.", allKbps(r.CachedKbps))
}

// stoodIn reports whether the origin failed, so that the nearest cached rendition was sent whatever the policy.
func (r *Record) stoodIn() bool { return r.Reason == OriginLate || r.Reason == OriginDown }

// Note says in a few words what is special about a decision, or is empty.
func (r *Record) Note() string {
	source := map[string]string{Neighbour: "from a neighbouring edge", Transcoded: "made by the transcoder"}[r.Source]
	return cmp.Or(r.Reason, source, BoundReason(r.BoundBy))
}

// because returns the headline. If the record has a Reason, the headline has it too.
func because(r *Record) string {
	got := "The viewer got the " + kbps(r.ServedKbps) + " kbit/s that it asked for"
	if r.ServedKbps != r.RequestedKbps {
		got = fmt.Sprintf("The viewer got %s kbit/s in place of %s", kbps(r.ServedKbps), kbps(r.RequestedKbps))
	} else if r.Action == agent.Fetch && r.Source == "" {
		got += " from the origin"
	}
	if r.Outcome.Complete {
		return got + ", because " + cmp.Or(r.Reason, usualCause(r)) + "."
	}
	const failed = "The viewer did not get this segment whole, because it gave the request up, " +
		"or the edge or the origin answered with an error"
	if r.Reason != "" {
		return failed + " (" + r.Reason + ")."
	}
	return failed + "."
}

func usualCause(r *Record) string {
	switch {
	case r.Source != "":
		return "the edge could have it without the origin"
	case r.Action == agent.Hit:
		return "that was cached"
	case r.Action == agent.Virtual && r.ServedKbps > r.RequestedKbps:
		return "that better rung was cached"
	case r.Action == agent.Virtual && r.askedWasCached():
		return "that was cached too, and would arrive sooner"
	case r.Action == agent.Virtual:
		return "that was cached, and the other would have had to be fetched"
	case r.ServedKbps != r.RequestedKbps:
		return "that rung was worth more to fetch, for this viewer and for the others"
	}
	return "nothing that was cached would have served it better"
}

func allKbps(values []float64) string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = kbps(value)
	}
	return strings.Join(texts, " and ")
}

var boundReasons = map[string]string{
	"ceiling":     "a cached rendition is above the highest that this viewer has asked for",
	"floor":       "a cached rendition is below the request, and neither the backhaul nor the viewer's link is short",
	"save-data":   "a cached rendition is above the request, which says Save-Data",
	"unclear":     "a cached rendition is above the request, and this viewer cannot be told from others at its address",
	"untried":     "virtual hits have not been tried in this player",
	"recorder":    "it is a recorder",
	"rescue":      "the origin was too slow for the viewer's buffer, so the fetch was ruled out",
	"entitlement": "the origin may refuse this viewer a cached rendition",
	"replacement": "the player asked again for a segment that it has, so what is no better was ruled out",
	"by-hand": "a cached rendition is below the request, and the quality may have been picked by hand or " +
		"be for a download",
	"link": "a cached rendition is above the request, and the last response was given up or came " +
		"too slowly for it",
}

// BoundReason says in words what the named rules did.
func BoundReason(rules []string) string {
	reasons := make([]string, len(rules))
	for i, rule := range rules {
		reasons[i] = boundReasons[rule]
	}
	return strings.Join(reasons, "; ")
}

func explainPlan(p *Plan) string {
	if p.PricePerMbps == 0 {
		const text = "The backhaul had room, but a long round trip, " +
			"so the plan aimed at %s kbit/s and could read that ahead."
		return fmt.Sprintf(text, kbps(p.AimKbps))
	}
	text := "The backhaul had no room for everyone's top rung."
	if len(p.PlannedKbps) > 0 {
		text += " For how much this title is watched, and what is cached of it, the plan found it worth having at " +
			allKbps(p.PlannedKbps) + " kbit/s."
	}
	if len(p.UnlistedKbps) > 0 {
		text += " The viewer's manifest left out " + allKbps(p.UnlistedKbps) + " kbit/s."
	}
	return text + fmt.Sprintf(
		" With each Mbit/s costing other viewers %.2f in QoE, the plan aimed at %s kbit/s for this one.",
		p.PricePerMbps, kbps(p.AimKbps))
}

func explainChoice(r *Record) []string {
	switch {
	case r.stoodIn():
		return []string{
			fmt.Sprintf("The policy had no say: %s. That was the nearest, of %s kbit/s.", r.Reason, kbps(r.ServedKbps)),
		}
	case r.Observation == nil && r.Reason == "":
		return nil
	case r.Observation == nil:
		return []string{"The policy was not asked: " + r.Reason + "."}
	}
	policy := "The " + r.Policy + " policy"
	if r.Model != "" {
		policy += fmt.Sprintf(" (model %s, expecting a reward of %.2f a segment)", r.Model, r.Value)
	}
	lines := append(explainOptions(r.Observation), fmt.Sprintf("%s chose %s kbit/s.", policy, kbps(r.ChosenKbps)))
	switch {
	case r.ChosenKbps != r.ServedKbps:
		lines = append(lines, "That choice was not followed: "+r.Reason+".")
	case r.Reason != "":
		lines = append(lines, "An earlier choice of it could not be served: "+r.Reason+".")
	}
	return lines
}

func explainSteering(r *Record) []string {
	s := r.Steering
	if s.AboveKbps == 0 && r.ServedKbps < r.RequestedKbps {
		const text = "The response was spread over %.2f s. An automatic player steps down after that; " +
			"any other gets exact bytes again."
		return []string{fmt.Sprintf(text, s.HeldSec)}
	}
	if s.AboveKbps == 0 && s.HeldSec == 0 {
		return nil // it came slowly enough by itself
	}
	if s.AboveKbps == 0 {
		return []string{
			fmt.Sprintf("The response was spread over %.2f s, so that the player would not fill minutes of buffer "+
				"with %s kbit/s.", s.HeldSec, kbps(s.TargetKbps)),
		}
	}
	lines := []string{
		"The backhaul was short or slow, so the policy was asked which rung this viewer should be steered to for " +
			"the next segment.",
	}
	if len(s.UnlistedKbps) > 0 && r.Plan == nil {
		lines = append(lines, allKbps(s.UnlistedKbps)+" kbit/s had been left out of the viewer's manifest.")
	}
	if s.Observation != nil {
		lines = append(lines, explainOptions(s.Observation)...)
	}
	how := "The response was not paced: the viewer was starting, had little buffer, or has not been following."
	switch {
	case r.Group == Shadow:
		how = "In shadow mode, nothing was done about it."
	case s.HeldSec > 0:
		how = fmt.Sprintf(
			"The response was spread over %.2f s, so that the player would find its link too slow for %s kbit/s.",
			s.HeldSec, kbps(s.AboveKbps))
	}
	if s.WaitSec > 0 && s.HeldSec > 0 {
		how += fmt.Sprintf(" Of that, %.2f s passed before its header, because this player steps down only once its "+
			"buffer has shrunk.", s.WaitSec)
	}
	return append(lines, fmt.Sprintf("The %s policy chose %s kbit/s. %s", s.Policy, kbps(s.TargetKbps), how))
}

func explainOptions(o *agent.Observation) []string {
	known := "an estimated"
	if o.BufferReported {
		known = "a reported"
	}
	fetches := "fetches"
	if o.MissesInFlight == 1 {
		fetches = "fetch"
	}
	lines := []string{
		fmt.Sprintf("The viewer had %s %.1f s of buffer and a link of about %.2f Mbit/s. "+
			"The backhaul carried %.1f Mbit/s, with %d other %s under way. "+
			"About %.1f later viewers were expected to want this segment.",
			known, o.BufferSec, o.AccessMbps, o.BackhaulMbps, o.MissesInFlight, fetches, o.Reuse),
	}
	if o.OriginMbps > 0 {
		lines = append(lines, fmt.Sprintf(
			"Fetches from this origin had been starting after %.2f s, and running at %.2f Mbit/s.",
			o.OriginWaitSec, o.OriginMbps))
	}
	for _, option := range o.Options {
		what, effect := "Serving the cached", ""
		switch {
		case option.Arriving:
			what = "Joining the fetch of"
		case option.Fetch && o.SteadyMbps > 0:
			what = "Fetching"
			effect = fmt.Sprintf(" and hold a share of the backhaul for %.1f s",
				float64(option.SizeBytes)*8/1e6/o.SteadyMbps)
		case option.Fetch:
			what = "Fetching"
		}
		if option.Nearby {
			what, effect = "Taking a neighbour's", ""
		}
		lines = append(lines, fmt.Sprintf("%s %s kbit/s (%s) was expected to take %.2f s%s: probability %.1f%%.",
			what, kbps(option.Kbps), humanize.Bytes(uint64(option.SizeBytes)), option.DownloadSec, effect,
			100*option.Probability))
	}
	return lines
}

func explainOutcome(r *Record) string {
	o := r.Outcome
	how := map[agent.Action]string{
		agent.Hit:     "from the cache",
		agent.Virtual: "from the cache, as a virtual hit",
		agent.Fetch:   "from the origin",
	}[r.Action]
	how = cmp.Or(map[string]string{Neighbour: "from a neighbouring edge", Transcoded: "from the transcoder"}[r.Source],
		how)
	if r.Action == agent.Fetch && r.ServedKbps != r.RequestedKbps {
		how += ", in place of what it asked for"
	}
	if r.Action == agent.Fetch && r.Fetch == Joined {
		how += ", by a fetch that was already under way"
	}
	if !o.Complete {
		return fmt.Sprintf("The delivery of %s kbit/s %s failed or was abandoned after %.2f s and %s.",
			kbps(r.ServedKbps), how, o.Seconds, humanize.Bytes(uint64(o.Bytes)))
	}
	return fmt.Sprintf(
		"The viewer got %s kbit/s %s: %s in %.2f s, with an estimated stall of %.2f s. QoE %.2f, reward %.2f.",
		kbps(r.ServedKbps), how, humanize.Bytes(uint64(o.Bytes)), o.Seconds, o.StallSec, o.QoE, o.Reward)
}
