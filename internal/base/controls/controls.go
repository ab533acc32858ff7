// Package controls holds every number of the decision side that was fitted and not reasoned, but for the networks.
// `make controls` searches for them all, by the QoE of simulated sites on the training traces, and writes default.json.
package controls

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"sync"
)

// Controls are all positive.
type Controls struct {
	Rule     Rule     `json:"rule"`
	Choice   Choice   `json:"choice"`
	Pacing   Pacing   `json:"pacing"`
	Plan     Plan     `json:"plan"`
	Reading  Reading  `json:"reading"`
	Eviction Eviction `json:"eviction"`
}

// Rule has the weights of the written policy. Models of an earlier release hold them in this order.
type Rule struct {
	Switch    float64 `json:"switch"`    // per change in ln bitrate
	Download  float64 `json:"download"`  // per segment length of expected download time
	Drain     float64 `json:"drain"`     // per share of the buffer that the download would use up
	Shortfall float64 `json:"shortfall"` // per second by which Margin × the download time exceeds the buffer
	Margin    float64 `json:"margin"`
	Ahead     float64 `json:"ahead"`    // bonus if the same rung of the next segments is cached
	Fetch     float64 `json:"fetch"`    // for any fetch
	Later     float64 `json:"later"`    // bonus for what later viewers gain
	Load      float64 `json:"load"`     // per segment length for which a fetch holds a share of the backhaul
	Rush      float64 `json:"rush"`     // the same at the rate of the last few fetches
	Reuse     float64 `json:"reuse"`    // the power of the number of later viewers
	First     float64 `json:"first"`    // their gain from the first copy of a segment, beyond its quality
	Overload  float64 `json:"overload"` // per ln of the bitrate beyond what the viewer's link carries
	Strain    float64 `json:"strain"`   // per download time as a share of the buffer
	Gap       float64 `json:"gap"`      // bonus for a fetch whose following segments are cached
	OverAim   float64 `json:"over_aim"` // per ln of a fetch's bitrate beyond the plan's aim
	AtAim     float64 `json:"at_aim"`   // bonus for that aim
	OffPlan   float64 `json:"off_plan"` // for a fetch of a rung that is neither planned nor the aim
	Price     float64 `json:"price"`    // per unit of the plan's price for a fetch
}

// Choice has the margins of the bounds, and how a viewer's link is estimated.
type Choice struct {
	// A viewer's link is short if it carries less than this many times the bitrate.
	LinkHeadroom float64 `json:"link_headroom"`
	// The backhaul is short if fetches are slower than hits by this much, in ln rate.
	NoticeableSlowdown float64 `json:"noticeable_slowdown"`
	// A fetch is ruled out if it would stall the viewer by taking this many times as long as expected.
	RescueMargin float64 `json:"rescue_margin"`
	// Behind a far origin, a buffer this many times as long as a fetch can afford the plan's rung.
	FarBufferTimes float64 `json:"far_buffer_times"`
	// These say how far one delivery moves the estimate of a link: a hit, and a fetch that may have been held back.
	HitWeight   float64 `json:"hit_weight"`
	FetchWeight float64 `json:"fetch_weight"`
}

// Pacing has the rates that lead a web player to a rung.
type Pacing struct {
	OverTarget float64 `json:"over_target"` // times that rung's bitrate
	UnderAbove float64 `json:"under_above"` // but at least this share of the next rung's, if that is far above
	ToClimb    float64 `json:"to_climb"`    // times the rung's bitrate, for a player that is below it
	Lift       float64 `json:"lift"`        // the share that is added each time that a player falls below it
}

// Plan has what the plan expects of demand and of links. docs/plan.md has the formulas.
type Plan struct {
	ChanceViewings float64 `json:"chance_viewings"` // of a title's viewings, this many are put down to chance
	PriorSec       float64 `json:"prior_s"`         // is added to the time that demand has been seen for
	// Demand is projected over HorizonShare of that time, but no further than DiskTurns fillings of the disk.
	HorizonShare   float64 `json:"horizon_share"`
	DiskTurns      float64 `json:"disk_turns"`
	FollowerReuses float64 `json:"follower_reuses"` // of a segment, for each other viewer who is on its title now
	MostReuses     float64 `json:"most_reuses"`
	RentShare      float64 `json:"rent_share"` // of a fetch, to keep a segment for as long as the disk can
	RungCost       float64 `json:"rung_cost"`  // in ln bitrate, for each planned rung
	StayBonus      float64 `json:"stay_bonus"` // in ln bitrate, for a rung that is planned already
	// BackhaulShare is what the plan fills. The rest goes to first viewings and to peaks.
	BackhaulShare float64 `json:"backhaul_share"`
	// The price never pushes a title below FairShare of a viewer's equal share of the backhaul.
	FairShare float64 `json:"fair_share"`
	LinkShare float64 `json:"link_share"` // of a viewer's link, for the bitrate that it carries for good
	// Listed rungs are at most WidestStep apart. An edge that has seen YoungSec of demand allows the root of that.
	WidestStep float64 `json:"widest_step"`
	YoungSec   float64 `json:"young_s"`
	// TopKbps is the most that is planned and listed, from the first viewer on, unless it is cached.
	// Only what a site has learned of itself sets it within a ladder.
	TopKbps float64 `json:"top_kbps"`
	// FillBaseTimes is the multiple of its share at the busiest hour that a viewer gets without filling.
	FillBaseTimes float64 `json:"fill_base_times"`
}

// Reading says what is fetched ahead of viewers.
type Reading struct {
	BackhaulShare float64 `json:"backhaul_share"` // that the fetches under way may want when a read begins
	FurthestSec   float64 `json:"furthest_s"`
	NearSec       float64 `json:"near_s"` // a read that lies this far ahead is worth half of the next segment
	// For a viewer who has yet to climb to its rung, reads begin ClimbLeadSec ahead, and count as lying ClimbSec ahead.
	ClimbLeadSec float64 `json:"climb_lead_s"`
	ClimbSec     float64 `json:"climb_s"`
}

// Eviction weighs what a cached segment is worth.
type Eviction struct {
	// The paper divides by size. But a hit on a larger object also saves more and shows more, so size counts little.
	SizePower    float64 `json:"size_power"`
	PriorUtility float64 `json:"prior_utility"` // keeps one early request from deciding
	// A rendition's share of its title's viewers is its utility over SessionWeight × the sessions.
	SessionWeight float64 `json:"session_weight"`
	SharePower    float64 `json:"share_power"`
	HorizonShare  float64 `json:"horizon_share"` // of the time that the cache takes to turn over
	// A rendition is worth less if one of nearly its size, below or above, could stand in for it.
	BelowCost     float64 `json:"below_cost"`
	AboveCost     float64 `json:"above_cost"`
	UnplannedCost float64 `json:"unplanned_cost"`
	ForecastShare float64 `json:"forecast_share"` // of the viewings that the plan expects, that count
}

//go:embed default.json
var defaultJSON []byte

var defaults = sync.OnceValue(func() (c Controls) {
	if err := json.Unmarshal(defaultJSON, &c); err != nil {
		panic(err) // a test reads it
	}
	return c
})

// Default returns the shipped controls.
func Default() Controls { return defaults() }

// Numbers returns the address of every number in a struct of this package, in the order of its fields.
func Numbers[T any](group *T) []*float64 { return appendNumbers(nil, reflect.ValueOf(group).Elem()) }

func appendNumbers(numbers []*float64, group reflect.Value) []*float64 {
	for _, value := range group.Fields() {
		if number, ok := value.Addr().Interface().(*float64); ok {
			numbers = append(numbers, number)
		} else {
			numbers = appendNumbers(numbers, value)
		}
	}
	return numbers
}

// Check reports a number that cannot be used.
func (c *Controls) Check() error {
	const limit = 1e6
	for _, number := range Numbers(c) {
		if math.IsNaN(*number) || *number <= 0 || *number > limit {
			return fmt.Errorf("one of its controls is %g; each must be above 0 and at most %g", *number, float64(limit))
		}
	}
	return nil
}
