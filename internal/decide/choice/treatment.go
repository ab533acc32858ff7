// Package choice takes one request for a video segment through the decision core, for the server and the simulator alike.
// A [Treatment] says what the viewer may get, [Holdings] say what there is, and a [Decision] chooses.
package choice

import "github.com/nearhit/nearhit/agent"

// Rules are the operator's word on decisions. edge.Config describes the fields.
type Rules struct {
	Policy agent.Policy
	// Plain says that the operator wants a plain cache. A guard that falls back to the exact policy
	// does not set it, for a cached rendition should still stand in while the origin is down.
	Plain                          bool
	Shadow                         bool
	NoSubstitution, NoSteering     bool
	NoPlan                         bool
	Fills                          bool // demand must then be known under any policy
	MissesOnly, NoCeiling, NoFloor bool
}

// A Standing is what the rules need to know of a viewer.
type Standing struct {
	Class  agent.Class
	Family agent.Family
	Group  string // of a trial, or empty
	// Exemption says why the viewer must be served as by a plain cache, or is empty.
	Exemption string
}

// A Treatment is what one request may get.
type Treatment struct {
	Policy agent.Policy
	Group  string
	Bounds agent.Bounds
	// Substitute and Steer are the levers that the policy has. In shadow mode it is asked as if it had them.
	Substitute, Steer bool
	// Planned says that the plan is to know of the request. Guided says that it may have a say, if the policy has a lever.
	Planned, Guided bool
	// Reason says why there is no substitution, and BoundBy names that rule if it is one of the core's.
	Reason  string
	BoundBy agent.BoundBy

	missesOnly, rescues bool
}

// Treat is the one place that works out what a viewer may get.
func (r *Rules) Treat(s Standing) Treatment {
	blind := agent.IsBaseline(r.Policy)
	t := Treatment{
		Policy: r.Policy, Group: s.Group, missesOnly: r.MissesOnly, rescues: !blind && r.Policy.Name() != "exact", Reason: s.Exemption,
		Bounds: agent.Bounds{Class: s.Class, Family: s.Family, NoCeiling: r.NoCeiling, NoFloor: r.NoFloor, Shadow: r.Shadow, EvenBaselines: !blind},
	}
	t.Guided = r.Plans()
	t.Planned = t.Guided || r.Fills
	switch {
	case r.Plain:
		t.Reason = "the policy is exact"
		return t
	case s.Exemption != "":
		return t
	case r.NoSubstitution:
		t.Reason = "substitution is turned off"
	case s.Class == agent.Recorder && !blind:
		t.Reason, t.BoundBy = "it is a recorder", agent.ByRecorder
	case s.Class == agent.Untried && !blind:
		t.Reason, t.BoundBy = "virtual hits have not been tried in this player", agent.ByUntried
	}
	t.Substitute, t.Steer = t.Reason == "", !r.NoSteering && s.Class != agent.Recorder && agent.ChoosesAll(r.Policy)
	return t
}

// RuleOut takes substitution away for a reason that lies in the title or the request. An empty reason changes nothing.
func (t *Treatment) RuleOut(reason string) {
	if t.Substitute && reason != "" {
		t.Substitute, t.Reason = false, reason
	}
}

// Switchable reports whether the viewer may really be sent another rendition.
func (t *Treatment) Switchable() bool { return t.Substitute && !t.Bounds.Shadow }

// Lists reports whether the plan may leave rungs out of the viewer's manifest, if it cannot be substituted.
func (t *Treatment) Lists() bool { return t.Guided && t.Steer && !t.Bounds.Shadow }

// Plans reports whether viewers follow the plan.
func (r *Rules) Plans() bool { return !r.NoPlan && !r.MissesOnly && agent.ChoosesAll(r.Policy) }
