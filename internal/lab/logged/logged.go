// Package logged reads an edge's decision log back as playbacks, traces and a scenario.
package logged

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"maps"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/throughput"
	"github.com/nearhit/nearhit/traces"
)

const (
	maxRecords = 1_000_000
	// MaxGap is the time beyond which two deliveries say little of each other.
	MaxGap = 30 * time.Second
)

// A Playback is one viewer's deliveries that were timed to their end, oldest first.
type Playback []decisions.Record

// Read returns the playbacks in the newest million records.
func Read(ctx context.Context, log decisions.Source, onRecord func()) ([]Playback, error) {
	var records []decisions.Record
	err := log.Scan(ctx, decisions.Filter{}, decisions.NewestFirst, func(r *decisions.Record) bool {
		if r.Observation != nil {
			r.Observation.Options = nil // most of its memory
		}
		records = append(records, *r)
		onRecord()
		return len(records) < maxRecords
	})
	slices.Reverse(records)
	playbacks := ByViewer(records)
	if err == nil && len(playbacks) == 0 {
		err = errors.New("the decision log has no timed deliveries; let the edge serve viewers first")
	}
	return playbacks, err
}

// ByViewer returns the playbacks in some records, which must be oldest first.
func ByViewer(records []decisions.Record) (playbacks []Playback) {
	byViewer := map[string]Playback{}
	for i := range records {
		r := &records[i]
		if o := &r.Outcome; o.Complete && o.Measured && o.Bytes > 0 && o.Seconds > o.EdgeWaitSec {
			byViewer[r.Viewer] = append(byViewer[r.Viewer], *r)
		}
	}
	for _, viewer := range slices.Sorted(maps.Keys(byViewer)) {
		playbacks = append(playbacks, byViewer[viewer])
	}
	return playbacks
}

// HeldOut is true of one viewer in five.
func (p Playback) HeldOut() bool { return crc32.ChecksumIEEE([]byte(p[0].Viewer))%5 == 0 }

// Download returns a delivery as the throughput models see it, without the time that it waited in the edge.
func Download(r *decisions.Record) throughput.Download {
	o := r.Outcome
	return throughput.Download{
		SizeBytes:        o.Bytes,
		Seconds:          o.Seconds - o.EdgeWaitSec,
		RoundTripSec:     o.RoundTripSec,
		ConcurrentMisses: o.ConcurrentMisses,
	}
}

// Trace returns the viewer's access link, or nil if too little was seen of it.
// A fetch may have been held back by the backhaul, so its rate is the regressor's estimate.
func (p Playback) Trace(regressors *throughput.Regressors) *traces.Trace {
	const minDeliveries = 5
	var samples []traces.Sample
	for i := range p {
		d := Download(&p[i])
		s := traces.Sample{Seconds: d.Seconds, Mbps: d.Mbps() * d.Seconds / max(d.Seconds-d.RoundTripSec, d.Seconds/4)}
		if p[i].Action == agent.Fetch {
			s.Mbps = max(s.Mbps, regressors.HitMbps(d))
		}
		if i+1 < len(p) {
			s.Seconds = max(s.Seconds, min(p[i+1].Time.Sub(p[i].Time), MaxGap).Seconds())
		}
		samples = append(samples, s)
	}
	if trace, err := traces.New(samples); err == nil && len(samples) >= minDeliveries {
		return trace
	}
	return nil
}

// Scenario describes the logged traffic: its usual ladder, its titles and its audience.
// The backhaul is the highest rate that was seen on it. The cache's size is not in the log.
func Scenario(playbacks []Playback) scenario.Scenario {
	s, _ := scenario.Reference("paper")
	s.Name = "logged"
	s.BackhaulMbps = 0
	s.MinTraceMbps = 0
	s.FloorMbps = 0.05
	sessions := map[string]float64{}
	lengthsSec := map[string]float64{}
	mediaSecByMinute := map[int64]float64{}
	var roundTripsSec []float64
	var observed, reported, live, untried float64
	for _, p := range playbacks {
		sessions[p[0].Title]++
		untried += count(p[0].Device != "" && !p[0].Tried)
		roundTripsSec = append(roundTripsSec, p[0].Outcome.RoundTripSec)
		for i := range p {
			r := &p[i]
			lengthsSec[r.Title] = max(lengthsSec[r.Title], r.PositionSec+r.DurationSec)
			mediaSecByMinute[r.Time.Unix()/60] += r.DurationSec
			if o := r.Observation; o != nil {
				s.BackhaulMbps = max(s.BackhaulMbps, o.BackhaulPeakMbps)
				observed, reported, live = observed+1, reported+count(o.BufferReported), live+count(o.Live)
			}
		}
	}
	usual := slices.MaxFunc(playbacks, func(a, b Playback) int {
		return cmp.Or(cmp.Compare(sessions[a[0].Title], sessions[b[0].Title]), cmp.Compare(len(a), len(b)))
	})[0]
	s.LadderKbps = slices.Compact(slices.Clone(usual.LadderKbps))
	s.SegmentSec = usual.DurationSec
	s.MaxBufferSec = max(s.MaxBufferSec, 3*s.SegmentSec)
	s.Videos, s.Zipf = len(sessions), zipf(slices.Sorted(maps.Values(sessions)))
	s.Viewers = min(len(playbacks), int(math.Ceil(slices.Max(slices.Collect(maps.Values(mediaSecByMinute)))/60)))
	s.CMCDShare, s.Live = reported/max(1, observed), live > observed/2
	s.UntriedShare = untried / float64(len(playbacks))
	if !s.Live {
		s.MinVideoSec, s.MaxVideoSec = usualRange(slices.Collect(maps.Values(lengthsSec)))
		s.MinVideoSec = max(s.MinVideoSec, s.SegmentSec)
		s.MaxVideoSec = max(s.MaxVideoSec, s.SegmentSec)
	}
	s.MinRoundTripSec, s.MaxRoundTripSec = usualRange(roundTripsSec)
	// As many requests as a reference scenario, so that training takes as long.
	s.RunSec = min(s.RunSec, max(2*s.ArrivalSec, 144e3*s.SegmentSec/float64(s.Viewers)))
	s.ScoredSec = s.RunSec / 2
	return s
}

func count(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func usualRange(values []float64) (low, high float64) {
	slices.Sort(values)
	return stat.Quantile(0.1, stat.Empirical, values, nil), stat.Quantile(0.9, stat.Empirical, values, nil)
}

// zipf fits the exponent to rising counts.
func zipf(counts []float64) float64 {
	if len(counts) < 2 {
		return 0
	}
	var logRanks, logCounts []float64
	for i, n := range counts {
		logRanks = append(logRanks, math.Log(float64(len(counts)-i)))
		logCounts = append(logCounts, math.Log(n))
	}
	_, slope := stat.LinearRegression(logRanks, logCounts, nil, false)
	return min(max(-slope, 0), 3)
}
