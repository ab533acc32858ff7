package scenario

import (
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/player"
)

// Metrics are the results of one run. Ratios and means are over the segments
// that arrived in the scored time.
type Metrics struct {
	QoE           float64 `json:"qoe"`
	Quality       float64 `json:"quality"`
	BitrateKbps   float64 `json:"bitrate_kbps"`
	Variation     float64 `json:"variation"`
	StallSec      float64 `json:"stall_s"`
	HitRatio      float64 `json:"hit_ratio"` // real, virtual and neighbours'
	RealRatio     float64 `json:"real_ratio"`
	VirtualRatio  float64 `json:"virtual_ratio"`
	StartupSec    float64 `json:"startup_s"`
	BackhaulMbps  float64 `json:"backhaul_mbps"`
	WorstTenthQoE float64 `json:"worst_tenth_qoe"` // the mean of the worst tenth of sessions
	Segments      float64 `json:"segments"`

	// NeighbourRatio is the part of HitRatio that another edge served exactly. Transcoded segments count as real hits.
	NeighbourRatio float64 `json:"neighbour_ratio"`
	ServedMbps     float64 `json:"served_mbps"`
	PrefetchMbps   float64 `json:"prefetch_mbps"` // the part of BackhaulMbps that no viewer had asked for yet
	WasteRatio     float64 `json:"waste_ratio"`   // of the prefetched bytes, over the whole run

	FillGBPerDay float64 `json:"fill_gb_per_day"` // is part of BackhaulMbps

	// Of real players: the requests for each segment that were given up or made again, and those that timed out.
	RepeatRatio  float64 `json:"repeat_ratio"`
	TimeoutRatio float64 `json:"timeout_ratio"`

	SessionQoE []float64 `json:"-"` // sorted
}

// Values returns the address of every figure, for averaging.
func (m *Metrics) Values() []*float64 {
	return []*float64{
		&m.QoE, &m.Quality, &m.BitrateKbps, &m.Variation, &m.StallSec, &m.HitRatio, &m.RealRatio,
		&m.VirtualRatio, &m.StartupSec, &m.BackhaulMbps, &m.WorstTenthQoE, &m.Segments,
		&m.NeighbourRatio, &m.ServedMbps, &m.PrefetchMbps, &m.WasteRatio, &m.RepeatRatio, &m.TimeoutRatio,
		&m.FillGBPerDay,
	}
}

// minSessionSegments keeps the stubs at either end of the scored time out of the per-session figures.
const minSessionSegments = 5

// A Tally adds up a run. It is not safe for concurrent use.
type Tally struct {
	fromSec, toSec float64
	sums           Metrics
	startups       float64
	sessions       []session // the open one of each viewer
}

type session struct{ qoe, segments float64 }

// NewTally returns an empty tally for the scenario's scored time.
func (s *Scenario) NewTally() *Tally {
	return &Tally{fromSec: s.RunSec - s.ScoredSec, toSec: s.RunSec, sessions: make([]session, s.Viewers)}
}

func (t *Tally) scored(nowSec float64) bool { return nowSec >= t.fromSec && nowSec <= t.toSec }

// FromNeighbour is the action to count an exact segment from another edge under.
const FromNeighbour agent.Action = "neighbour"

// Scores reports whether a segment that came at nowSec counts. A real player's does if it is shown in the scored time.
func (t *Tally) Scores(s player.Score, nowSec float64) bool { return t.scored(max(nowSec, s.ShownSec)) }

// AddSegment counts a segment that reached a viewer at nowSec.
func (t *Tally) AddSegment(viewer int, s player.Score, action agent.Action, nowSec float64) {
	if !t.Scores(s, nowSec) {
		return
	}
	m := &t.sums
	m.QoE += s.QoE
	m.ServedMbps += float64(s.SizeBytes) * 8 / 1e6
	m.Quality += s.Quality
	m.BitrateKbps += s.Kbps
	m.Variation += s.Variation
	m.StallSec += s.StallSec
	t.sessions[viewer].qoe += s.QoE
	if s.Correction {
		m.RepeatRatio++
		return
	}
	m.Segments++
	switch action {
	case agent.Hit:
		m.RealRatio++
	case agent.Virtual:
		m.VirtualRatio++
	case FromNeighbour:
		m.NeighbourRatio++
	case agent.Fetch:
	}
	if s.StartupSec > 0 {
		m.StartupSec += s.StartupSec
		t.startups++
	}
	t.sessions[viewer].segments++
}

// AddGivenUp counts a request that a player gave up at nowSec.
func (t *Tally) AddGivenUp(why player.Verdict, nowSec float64) {
	if !t.scored(nowSec) {
		return
	}
	t.sums.RepeatRatio++
	if why == player.TimesOut {
		t.sums.TimeoutRatio++
	}
}

// AddBackhaul counts bytes that had crossed the backhaul at nowSec.
func (t *Tally) AddBackhaul(sizeBytes int64, nowSec float64) {
	if t.scored(nowSec) {
		t.sums.BackhaulMbps += float64(sizeBytes) * 8 / 1e6
	}
}

// AddPrefetch is AddBackhaul for a prefetch.
func (t *Tally) AddPrefetch(sizeBytes int64, nowSec float64) {
	t.AddBackhaul(sizeBytes, nowSec)
	if t.scored(nowSec) {
		t.sums.PrefetchMbps += float64(sizeBytes) * 8 / 1e6
	}
}

// AddFill is AddBackhaul for filling.
func (t *Tally) AddFill(sizeBytes int64, nowSec float64) {
	t.AddBackhaul(sizeBytes, nowSec)
	if t.scored(nowSec) {
		t.sums.FillGBPerDay += float64(sizeBytes) / 1e9 * daySec
	}
}

// EndSession closes a viewer's session.
func (t *Tally) EndSession(viewer int) {
	if s := t.sessions[viewer]; s.segments >= minSessionSegments {
		t.sums.SessionQoE = append(t.sums.SessionQoE, s.qoe/s.segments)
	}
	t.sessions[viewer] = session{}
}

// Until returns a copy whose scored time ends at nowSec.
func (t *Tally) Until(nowSec float64) *Tally {
	const leastSec = 1e-3
	c := *t
	c.toSec = min(t.toSec, max(nowSec, t.fromSec+leastSec))
	c.sessions = slices.Clone(t.sessions)
	c.sums.SessionQoE = slices.Clone(t.sums.SessionQoE)
	return &c
}

// Metrics closes all sessions and returns the results.
func (t *Tally) Metrics() Metrics {
	for viewer := range t.sessions {
		t.EndSession(viewer)
	}
	m := t.sums
	for _, sum := range []*float64{
		&m.QoE, &m.Quality, &m.BitrateKbps, &m.Variation, &m.StallSec, &m.RealRatio, &m.VirtualRatio, &m.NeighbourRatio,
		&m.RepeatRatio, &m.TimeoutRatio,
	} {
		*sum /= max(1, m.Segments)
	}
	m.HitRatio = m.RealRatio + m.VirtualRatio + m.NeighbourRatio
	m.StartupSec /= max(1, t.startups)
	for _, sum := range []*float64{&m.BackhaulMbps, &m.ServedMbps, &m.PrefetchMbps, &m.FillGBPerDay} {
		*sum /= t.toSec - t.fromSec
	}
	slices.Sort(m.SessionQoE)
	worst := m.SessionQoE[:(len(m.SessionQoE)+9)/10]
	for _, qoe := range worst {
		m.WorstTenthQoE += qoe / float64(len(worst))
	}
	return m
}
