package devicetest

import "time"

// gainOfAPass is how much more QoE a simulated crowd of real players gets when it is substituted and not steered,
// on a short backhaul. docs/results.md has the measurement.
const gainOfAPass = 0.35

// A Summary is what the test has shown at a site. docs/admin.md describes its JSON.
type Summary struct {
	// Kinds counts the devices of the last day, such as phones and computers. Those that look alike count as one.
	Kinds map[string]Count `json:"kinds"`
	// HelpableShare is the part of all video that went to browsers without the script while the backhaul was short.
	HelpableShare float64 `json:"helpable_share"`
	// Gain is a rough forecast of what the script would add to the site's QoE, if all of those passed.
	Gain float64 `json:"gain"`
}

// A Count is of devices.
type Count struct {
	Passed    int `json:"passed"`
	Failed    int `json:"failed"`
	Undecided int `json:"undecided"`
}

// NoteSegment counts a video segment. isHelpable says that a pass could have improved it.
func (r *Results) NoteSegment(isHelpable bool) {
	r.segments.Add(1)
	if isHelpable {
		r.helpable.Add(1)
	}
}

// Summary counts the results.
func (r *Results) Summary(now time.Time) Summary {
	s := Summary{Kinds: map[string]Count{}}
	s.HelpableShare = float64(r.helpable.Load()) / float64(max(1, r.segments.Load()))
	s.Gain = gainOfAPass * s.HelpableShare
	for _, a := range r.addresses.Values() {
		for _, p := range a.devices(now) {
			count := s.Kinds[p.kind]
			switch p.verdict {
			case Passed:
				count.Passed++
			case Failed:
				count.Failed++
			default:
				count.Undecided++
			}
			s.Kinds[p.kind] = count
		}
	}
	return s
}

// devices returns, for each browser, the page of the last day that says most.
func (a *address) devices(now time.Time) map[string]page {
	a.mu.Lock()
	defer a.mu.Unlock()
	byAgent := map[string]page{}
	for _, p := range a.pages {
		known, isKnown := byAgent[p.agents[0]]
		saysMore := !isKnown || p.verdict == Failed || known.verdict == Trying
		if saysMore && now.Sub(p.seenAt) < failedFor {
			byAgent[p.agents[0]] = *p
		}
	}
	return byAgent
}
