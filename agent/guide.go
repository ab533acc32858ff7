package agent

// A Guide is what the edge's plan wants for a viewer. It is zero while the backhaul has room.
type Guide struct {
	// AimKbps is the highest planned rung that the viewer can be given.
	AimKbps float64 `json:"aim_kbps"`
	// Planned has a bit for each rung that the title should have in the long run.
	Planned uint32 `json:"planned"`
	// PricePerMbps is what other viewers now lose for each Mbit/s that is fetched, in ln bitrate.
	PricePerMbps float64 `json:"price_per_mbps"`
	// Reuses is how often a segment of this title is expected to be used again, if all viewers took one rung.
	Reuses float64 `json:"reuses"`
	// Bound is the share of the site's viewers who can be given only what they ask for. It is for their sake that the
	// others keep to the plan.
	Bound float64 `json:"bound"`
}

// heed returns how much the plan counts for this viewer, from 0 to 1.
func (obs *Observation) heed() float64 {
	if obs.Steered {
		return 1
	}
	return min(1, 0.2+1.2*obs.Bound)
}

// overAim returns by how much, in ln bitrate, an option lies above the aim. It is 0 without one.
func (obs *Observation) overAim(o *Option) float64 { return logChange(o.Kbps, obs.AimKbps) }

// isOffPlan reports whether an option would fetch a rung that the plan has no use for.
func (obs *Observation) isOffPlan(o *Option) bool {
	return obs.AimKbps > 0 && o.Loads() && o.Kbps != obs.AimKbps && obs.Planned>>o.Rung&1 == 0
}

// price returns what an option's fetch would cost other viewers.
func (obs *Observation) price(o *Option) float64 {
	return indicator(o.Loads()) * obs.PricePerMbps * megabits(o.SizeBytes) / obs.SegmentSec
}

// laterUses returns how many later viewers are expected to share the price of a fetch.
func (obs *Observation) laterUses(o *Option) float64 {
	uses := obs.Reuses * o.Reach
	if obs.isOffPlan(o) {
		uses *= 1 - obs.Bound // the others are led elsewhere
	}
	return uses
}
