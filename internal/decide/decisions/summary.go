package decisions

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/nearhit/nearhit/agent"
)

// maxSummaryCells bounds the pairs of a key and a viewer that one summary holds.
const maxSummaryCells = 1 << 20

var groupings = map[string]func(*Record) string{
	"all":       func(*Record) string { return "all" },
	"action":    func(r *Record) string { return string(r.Action) },
	"kind":      (*Record).Kind,
	"viewer":    func(r *Record) string { return r.Viewer },
	"title":     func(r *Record) string { return r.Title },
	"group":     func(r *Record) string { return r.Group },
	"device":    func(r *Record) string { return r.Device },
	"day":       func(r *Record) string { return r.Time.Local().Format(time.DateOnly) },
	"edge":      func(r *Record) string { return r.Edge },
	"reason":    func(r *Record) string { return r.Reason },
	"bound":     func(r *Record) string { return strings.Join(r.BoundBy, " ") },
	"model":     func(r *Record) string { return cmp.Or(r.Model, r.Policy) },
	"minute":    func(r *Record) string { return r.Time.Truncate(time.Minute).Format(time.RFC3339) },
	"hour":      func(r *Record) string { return r.Time.Truncate(time.Hour).Format(time.RFC3339) },
	"rendition": func(r *Record) string { return kbps(r.RequestedKbps) + " > " + kbps(r.ServedKbps) },
}

func kbps(value float64) string { return strconv.FormatFloat(value, 'f', 0, 64) }

// A Summary is the records that share a key.
type Summary struct {
	Key      string `json:"key"`
	Segments int    `json:"segments"`
	Viewers  int    `json:"viewers"`
	Hits     int    `json:"hits"`
	Virtual  int    `json:"virtual"`
	Fetches  int    `json:"fetches"`
	Joined   int    `json:"joined"` // the part of Fetches that read a fetch which was already under way
	// WouldSubstitute counts the fetches in shadow mode that the policy would have spared.
	WouldSubstitute int `json:"would_substitute"`
	// WouldSteer counts the requests in shadow mode at which a player would have been led to another rung.
	WouldSteer    int     `json:"would_steer"`
	FetchedBytes  int64   `json:"fetched_bytes"`
	SparableBytes int64   `json:"sparable_bytes"`
	MeanKbps      float64 `json:"mean_kbps"`
	StallSec      float64 `json:"stall_s"` // per segment
	QoE           float64 `json:"qoe"`
	// QoEInterval is half the 95% interval, taking viewers and not segments as independent. It is 0 for one viewer.
	QoEInterval float64 `json:"qoe_ci95"`

	viewers map[string]*viewerSum
}

type viewerSum struct{ qoe, segments float64 }

// Summarise groups the selected records, from the newest back. limit, unless 0, is the most it reads.
func Summarise(ctx context.Context, source Source, f Filter, by string, limit int) ([]*Summary, error) {
	keyOf := groupings[strings.ToLower(by)]
	if keyOf == nil {
		return nil, fmt.Errorf("cannot group by %.40q; use one of %s",
			by, strings.Join(slices.Sorted(maps.Keys(groupings)), ", "))
	}
	groups := map[string]*Summary{}
	cells := 0
	read := 0
	err := source.Scan(ctx, f, NewestFirst, func(r *Record) bool {
		if r.Action == Prefetch {
			return true
		}
		key := keyOf(r)
		if groups[key] == nil {
			groups[key] = &Summary{Key: key}
		}
		if groups[key].viewers[r.Viewer] == nil {
			cells++
		}
		groups[key].Add(r)
		read++
		return cells <= maxSummaryCells && read != limit
	})
	if cells > maxSummaryCells {
		return nil, fmt.Errorf("more than %d viewers match; narrow the time", maxSummaryCells)
	}
	summaries := make([]*Summary, 0, len(groups))
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		groups[key].Finish()
		summaries = append(summaries, groups[key])
	}
	return summaries, err
}

// Add counts a record. The means are right only after [Summary.Finish].
func (s *Summary) Add(r *Record) {
	if s.viewers == nil {
		s.viewers = map[string]*viewerSum{}
	}
	if s.viewers[r.Viewer] == nil {
		s.viewers[r.Viewer] = &viewerSum{}
	}
	s.Segments++
	switch r.Action {
	case agent.Hit:
		s.Hits++
	case agent.Virtual:
		s.Virtual++
	case agent.Fetch:
		s.Fetches++
		if r.Fetch == Joined {
			s.Joined++
		}
		if r.Group == Shadow && r.ChosenKbps != r.RequestedKbps && slices.Contains(r.CachedKbps, r.ChosenKbps) {
			s.WouldSubstitute++
			s.SparableBytes += r.BackhaulBytes()
		}
	}
	if r.Group == Shadow && r.ChosenKbps > 0 && r.ChosenKbps != r.RequestedKbps &&
		!slices.Contains(r.CachedKbps, r.ChosenKbps) {
		// it would have fetched another rung
		s.SparableBytes += r.BackhaulBytes() - int64(125*r.ChosenKbps*r.DurationSec)
	}
	if r.Group == Shadow && r.Steering != nil {
		s.WouldSteer++
	}
	s.FetchedBytes += r.BackhaulBytes()
	s.MeanKbps += r.ServedKbps
	s.StallSec += r.Outcome.StallSec
	s.QoE += r.Outcome.QoE
	s.viewers[r.Viewer].qoe += r.Outcome.QoE
	s.viewers[r.Viewer].segments++
}

// Finish must be called once, after the last record.
func (s *Summary) Finish() {
	segments, viewers := float64(s.Segments), float64(len(s.viewers))
	s.Viewers = len(s.viewers)
	s.MeanKbps /= segments
	s.StallSec /= segments
	s.QoE /= segments
	s.SparableBytes = max(0, s.SparableBytes)
	if s.Viewers < 2 {
		return
	}
	squares := 0.0
	for _, v := range s.viewers {
		residual := v.qoe - s.QoE*v.segments
		squares += residual * residual
	}
	s.QoEInterval = distuv.StudentsT{Sigma: 1, Nu: viewers - 1}.Quantile(0.975) *
		math.Sqrt(squares*viewers/(viewers-1)) / segments
}
