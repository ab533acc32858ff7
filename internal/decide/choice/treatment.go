package choice

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// Rules are the operator's settings for decisions. edge.Config describes the fields. The zero value allows everything.
type Rules struct {
	Policy agent.Policy
	// Plain says that the operator wants a plain cache. A guard that falls back to the exact policy
	// does not set it, because a cached rendition should still stand in while the origin is down.
	Plain                          bool
	Shadow                         bool
	NoSubstitution, NoSteering     bool
	NoPlan                         bool
	Fills                          bool // demand must then be known under any policy
	MissesOnly, NoCeiling, NoFloor bool
}

// Plans reports whether viewers follow the plan.
func (r *Rules) Plans() bool { return !r.NoPlan && !r.MissesOnly && agent.ChoosesAll(r.Policy) }

// FollowsDemand reports whether anything needs to know what is watched, and on what links.
func (r *Rules) FollowsDemand() bool {
	return r.Fills || (!agent.IsBaseline(r.Policy) && !agent.IsExact(r.Policy))
}

// A Class says what is known of a player's decoder and purpose.
type Class uint8

// The classes. Only the first is ever sent another rendition than it asked for.
const (
	Tried    Class = iota // it is known to play virtual hits
	Untried               // nobody has seen what it makes of one
	Recorder              // it keeps what it is sent
)

// A Standing is what the rules need to know of a viewer.
type Standing struct {
	Class  Class
	Family playback.Family
	Group  string // of a trial, or empty
	// Exemption says why the viewer must be served as by a plain cache, or is empty.
	Exemption string
}

// A Treatment is what one request may get.
type Treatment struct {
	Policy agent.Policy
	Group  string
	Bounds Bounds
	// Substitute and Steer are the levers that the policy has. In shadow mode it is asked as if it had them.
	Substitute, Steer bool
	// Followed says that the site is to know of the request. Guided says that the plan may have a say in it.
	Followed, Guided bool
	// Reason says why there is no substitution, and BoundBy names that rule if it is a bound.
	Reason  string
	BoundBy BoundBy

	missesOnly bool
}

// Treat is the one place that works out what a viewer may get.
func (r *Rules) Treat(s Standing) Treatment {
	t := Treatment{
		Policy: r.Policy, Group: s.Group, Reason: s.Exemption, missesOnly: r.MissesOnly,
		Bounds: Bounds{
			Class:     s.Class,
			Family:    s.Family,
			NoCeiling: r.NoCeiling,
			NoFloor:   r.NoFloor,
			Shadow:    r.Shadow,
		},
		Followed: r.FollowsDemand(), Guided: r.Plans(),
	}
	switch isBound := !agent.IsBaseline(r.Policy); {
	case r.Plain:
		t.Reason = "the policy is exact"
		return t
	case s.Exemption != "":
		return t
	case r.NoSubstitution:
		t.Reason = "substitution is turned off"
	case s.Class == Recorder && isBound:
		t.Reason, t.BoundBy = "it is a recorder", ByRecorder
	case s.Class == Untried && isBound:
		t.Reason = "virtual hits have not been tried in this player"
		t.BoundBy = ByUntried
	}
	t.Substitute = t.Reason == ""
	t.Steer = !r.NoSteering && s.Class != Recorder && agent.ChoosesAll(r.Policy)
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
