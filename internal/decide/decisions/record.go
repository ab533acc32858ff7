// Package decisions is the log of how each video segment was answered, and why.
package decisions

import (
	"crypto/sha256"
	"encoding/hex"
	"math"
	"slices"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/wire"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/decide/predict"
)

// The groups that a viewer can be in, besides none.
const (
	Treated = "policy"  // gets the policy's choices in a trial
	Control = "control" // gets exact bytes in a trial
	Shadow  = "shadow"  // gets exact bytes, while the policy's choice is logged
)

// The sources of a segment, besides the cache and the origin.
const (
	Neighbour  = "neighbour"
	Transcoded = "transcoded"
)

// How a request came by a fetch from the origin.
const (
	Started = "started" // it began the fetch, and its record has the bytes that crossed the backhaul
	Joined  = "joined"  // it read a fetch that another request, or a prefetch, had begun
)

// The reasons for which a cached rendition is sent without asking the policy.
const (
	OriginLate = "the origin's first byte was late, so a cached rendition stood in"
	OriginDown = "the origin is down, so a cached rendition stood in"
)

// Prefetch is the action of a record that is no request, but a choice of episodes to fetch. Its Reason says which.
const Prefetch agent.Action = "prefetch"

// A Record is one request for a video segment. docs/decisions.md describes its JSON.
type Record struct {
	// ID rises in the order in which deliveries were found to have ended. It is that time in Unix microseconds.
	ID        int64     `json:"id"`
	Time      time.Time `json:"time"`
	RequestID string    `json:"request_id"`
	Viewer    string    `json:"viewer"`
	Address   string    `json:"address"`
	Group     string    `json:"group,omitempty"`
	// Period numbers that of a trial by periods. It is 0 in its first third.
	Period int64  `json:"period,omitempty"`
	Device string `json:"device,omitempty"`
	Tried  bool   `json:"tried,omitempty"` // its player may get virtual hits

	Title       string  `json:"title"`
	Segment     string  `json:"segment"`
	PositionSec float64 `json:"position_s"`
	DurationSec float64 `json:"duration_s"`

	Action        agent.Action `json:"action"`
	RequestedKbps float64      `json:"requested_kbps"`
	ServedKbps    float64      `json:"served_kbps"`
	LadderKbps    []float64    `json:"ladder_kbps"`
	CachedKbps    []float64    `json:"cached_kbps"` // unless it was a plain hit: the other renditions that were cached
	BufferSec     float64      `json:"buffer_s"`
	// ThroughputMbps is the harmonic mean of the viewer's last five deliveries, or 0.
	ThroughputMbps float64 `json:"throughput_mbps"`
	// Reason says why a miss did not reach the policy, or why its choice was not followed.
	Reason string `json:"reason,omitempty"`
	// BoundBy names the rules that ruled out a way to answer; see choice.BoundBy.
	BoundBy []string `json:"bound_by,omitempty"`

	// These are set if the policy was asked.
	Policy      string             `json:"policy,omitempty"`
	Model       string             `json:"model,omitempty"`
	ChosenKbps  float64            `json:"chosen_kbps,omitempty"`
	Value       float64            `json:"value,omitempty"`
	Observation *agent.Observation `json:"observation,omitempty"`

	// Steering is set if the policy wanted the viewer to ask for less than it might next.
	Steering *Steering `json:"steering,omitempty"`

	// Plan is set while the backhaul is short.
	Plan *Plan `json:"plan,omitempty"`

	Outcome Outcome `json:"outcome"`

	// Source is set if the bytes came from a neighbour or the transcoder.
	Source string `json:"source,omitempty"`
	// Fetch is Started or Joined if the origin was asked.
	Fetch string `json:"fetch,omitempty"`
	// NotStored is why what was fetched could not be cached; see httpcache.Refusal.
	NotStored string         `json:"not_stored,omitempty"`
	Radio     *predict.Radio `json:"radio,omitempty"`
	Edge      string         `json:"edge,omitempty"` // in a fleet's stream
}

// Steering is the policy's choice for the next segment, and what was done about it.
type Steering struct {
	levers.Pace
	HeldSec float64 `json:"held_s"` // over which the response was spread; 0 if it was not
	// UnlistedKbps are the rungs that were left out of this viewer's manifest.
	UnlistedKbps []float64          `json:"unlisted_kbps,omitempty"`
	Policy       string             `json:"policy"`
	Model        string             `json:"model,omitempty"`
	Observation  *agent.Observation `json:"observation"`
}

// A Plan is what the edge's plan wanted for the viewer; see agent.Guide.
type Plan struct {
	AimKbps      float64   `json:"aim_kbps"`
	PlannedKbps  []float64 `json:"planned_kbps,omitempty"`
	UnlistedKbps []float64 `json:"unlisted_kbps,omitempty"`
	PricePerMbps float64   `json:"price_per_mbps"`
}

// An Outcome is how a delivery went. Stall, QoE and reward are the edge's estimates.
type Outcome struct {
	Bytes            int64   `json:"bytes"`
	Seconds          float64 `json:"duration_s"`
	Complete         bool    `json:"complete"`
	Measured         bool    `json:"measured"` // the viewer's last acknowledgement was timed
	RoundTripSec     float64 `json:"round_trip_s"`
	ConcurrentMisses int     `json:"concurrent_misses"`
	StallSec         float64 `json:"stall_s"`
	QoE              float64 `json:"qoe"`
	Reward           float64 `json:"reward"`
	// FetchedBytes crossed the backhaul for a fetch that this request started, also after its viewer had left.
	FetchedBytes int64 `json:"fetched_bytes"`
	// EdgeWaitSec is the part of Seconds that a cached segment waited in the edge, and not for the viewer's link.
	EdgeWaitSec float64 `json:"edge_wait_s,omitempty"`
}

// BackhaulBytes returns what the request cost the backhaul. Of a record that
// does not say whether it started its fetch, that is taken to be what was delivered.
func (r *Record) BackhaulBytes() int64 {
	if r.Fetch == "" && r.Action == agent.Fetch && r.Source == "" {
		return r.Outcome.Bytes
	}
	return r.Outcome.FetchedBytes
}

// Kind tells apart the ways to answer that share an action.
func (r *Record) Kind() string {
	switch {
	case r.Action == agent.Fetch && r.ServedKbps != r.RequestedKbps:
		return "other fetch"
	case r.Action == agent.Virtual && r.askedWasCached():
		return "virtual on a hit"
	case r.Steering != nil:
		return "steered " + string(r.Action)
	}
	return string(r.Action)
}

// askedWasCached is known only if the policy was asked.
func (r *Record) askedWasCached() bool {
	return r.Observation != nil && slices.ContainsFunc(r.Observation.Options, func(o agent.Option) bool {
		return !o.Fetch && math.Abs(o.Kbps-r.RequestedKbps) < 1e-3
	})
}

// code is the stored form of all but the ID. New fields go at the end, where older records read as zero.
func (r *Record) code(c *wire.Codec, unixMicro *int64) {
	wire.Int(c, unixMicro)
	c.String(&r.Viewer, &r.Title, &r.RequestID, (*string)(&r.Action), &r.Address, &r.Group, &r.Segment, &r.Reason,
		&r.Policy, &r.Model)
	c.Decimal(&r.PositionSec, &r.DurationSec, &r.RequestedKbps, &r.ServedKbps, &r.ChosenKbps, &r.BufferSec,
		&r.ThroughputMbps)
	codeLists(c, &r.LadderKbps, &r.CachedKbps)
	o := &r.Outcome
	wire.Int(c, &o.Bytes)
	wire.Int(c, &o.ConcurrentMisses)
	c.Bool(&o.Complete)
	c.Bool(&o.Measured)
	c.Micro(&o.Seconds, &o.RoundTripSec, &o.StallSec, &o.QoE, &o.Reward, &r.Value)
	if codeOptional(c, &r.Observation) {
		codeObservation(c, r.Observation)
	}
	c.String(&r.Source)
	if codeOptional(c, &r.Radio) {
		for _, value := range []**float64{&r.Radio.RSRPDBm, &r.Radio.SINRDB, &r.Radio.MCS, &r.Radio.DownlinkMbps} {
			if codeOptional(c, value) {
				c.Decimal(*value)
			}
		}
	}
	c.String(&r.Fetch)
	wire.Int(c, &o.FetchedBytes)
	c.String(&r.NotStored)
	wire.Length(c, &r.BoundBy)
	for i := range r.BoundBy {
		c.String(&r.BoundBy[i])
	}
	if r.Observation != nil {
		codeLaterFields(c, r.Observation)
	}
	if codeOptional(c, &r.Steering) {
		s := r.Steering
		c.Decimal(&s.TargetKbps, &s.AboveKbps)
		codeLists(c, &s.UnlistedKbps)
		c.Micro(&s.PaceMbps, &s.MaxSec, &s.HeldSec)
		c.String(&s.Policy, &s.Model)
		if codeOptional(c, &s.Observation) {
			codeObservation(c, s.Observation)
			codeLaterFields(c, s.Observation)
		}
	}
	c.Micro(&o.EdgeWaitSec)
	if r.Steering != nil {
		c.Micro(&r.Steering.WaitSec)
	}
	if codeOptional(c, &r.Plan) {
		c.Decimal(&r.Plan.AimKbps)
		c.Micro(&r.Plan.PricePerMbps)
		codeLists(c, &r.Plan.PlannedKbps, &r.Plan.UnlistedKbps)
	}
	wire.Int(c, &r.Period)
	c.String(&r.Device)
	c.Bool(&r.Tried)
	if r.Observation != nil {
		codeBackhaul(c, &r.Observation.Backhaul)
	}
	if r.Steering != nil && r.Steering.Observation != nil {
		codeBackhaul(c, &r.Steering.Observation.Backhaul)
	}
	if r.Observation != nil {
		codeGuide(c, r.Observation)
	}
	if r.Steering != nil && r.Steering.Observation != nil {
		codeGuide(c, r.Steering.Observation)
	}
}

// Round gives an observation's numbers the values that the log would return for them.
func Round(o *agent.Observation) {
	c := wire.Rounder()
	codeObservation(&c, o)
	codeLaterFields(&c, o)
	codeBackhaul(&c, &o.Backhaul)
	codeGuide(&c, o)
}

func codeGuide(c *wire.Codec, o *agent.Observation) {
	c.Bool(&o.Steered)
	c.Decimal(&o.AimKbps)
	wire.Int(c, &o.Planned)
	c.Micro(&o.PricePerMbps, &o.Reuses, &o.Bound)
	for i := range o.Options {
		c.Decimal(&o.Options[i].BelowKbps, &o.Options[i].AboveKbps)
		c.Micro(&o.Options[i].Reach)
	}
}

func codeBackhaul(c *wire.Codec, b *agent.Backhaul) {
	c.Micro(&b.CapacityMbps)
	c.Bool(&b.IsFar)
	c.Bool(&b.IsShared)
	c.Bool(&b.HasRoom)
}

func codeLists(c *wire.Codec, lists ...*[]float64) {
	for _, list := range lists {
		wire.Length(c, list)
		for i := range *list {
			c.Decimal(&(*list)[i])
		}
	}
}

// codeLaterFields is for the part of an observation that is stored after the record's other fields.
func codeLaterFields(c *wire.Codec, o *agent.Observation) {
	c.Micro(&o.OriginWaitSec, &o.OriginMbps, &o.SteadyMbps)
	c.Decimal(&o.CeilingKbps)
	for i := range o.Options {
		c.Bool(&o.Options[i].Arriving)
	}
}

// codeOptional reports whether there is a value, and makes room for one that is about to be read.
func codeOptional[T any](c *wire.Codec, value **T) bool {
	present := *value != nil
	c.Bool(&present)
	if present && *value == nil {
		*value = new(T)
	}
	return present
}

// Delivery returns the record as the bitrate predictor sees it.
func (r *Record) Delivery() predict.Delivery {
	o := &r.Outcome
	return predict.Delivery{
		RequestedKbps: r.RequestedKbps, SegmentSec: r.DurationSec, SizeBytes: o.Bytes, Seconds: o.Seconds,
		EndSec: float64(r.Time.UnixMicro())/1e6 + o.Seconds, BufferSec: max(0, r.BufferSec-o.Seconds) + r.DurationSec,
	}
}

func codeObservation(c *wire.Codec, o *agent.Observation) {
	c.Decimal(&o.SegmentSec, &o.RequestedKbps, &o.LowestKbps, &o.HighestKbps, &o.LastKbps, &o.LastRequestedKbps,
		&o.BufferSec, &o.RefillBufferSec, &o.IdleSec, &o.Viewers, &o.ResidenceSec)
	c.Micro(&o.HitMbps, &o.MissMbps, &o.AccessMbps, &o.RecentMbps, &o.Unsteadiness, &o.RoundTripSec, &o.BackhaulMbps,
		&o.BackhaulPeakMbps,
		&o.FetchMbps, &o.Slowdown, &o.Reuse, &o.Followers, &o.CacheFill, &o.CongestionCost, &o.LaterGain, &o.Crowding)
	c.Bool(&o.Live)
	c.Bool(&o.LastFetched)
	c.Bool(&o.BufferReported)
	wire.Int(c, &o.Segments)
	wire.Int(c, &o.MissesInFlight)
	wire.Length(c, &o.Options)
	for i := range o.Options {
		option := &o.Options[i]
		wire.Int(c, &option.Rung)
		wire.Int(c, &option.SizeBytes)
		wire.Int(c, &option.CachedAhead)
		c.Bool(&option.Fetch)
		c.Bool(&option.Nearby)
		c.Decimal(&option.Kbps)
		c.Micro(&option.DownloadSec, &option.Probability)
	}
}

// Alias returns the name that an address or a viewer has in the logs of the edge with that salt.
func Alias(salt, text string) string {
	sum := sha256.Sum256([]byte(salt + text))
	return hex.EncodeToString(sum[:6])
}
