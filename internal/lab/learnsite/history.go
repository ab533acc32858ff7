// Package learnsite fits a model to one site, by replaying the edge's own recent days in the simulator.
package learnsite

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/logged"
)

// This file rebuilds viewings and days from a decision log.

// mostRecords bounds the time that one replay takes, to a few seconds.
const mostRecords = 400_000

// ErrTooLittle is for a log that has too few viewings to learn from.
var ErrTooLittle = errors.New("the decision log has too few viewings to learn from; let the edge serve for some days")

// A History is what a site's log says.
type History struct {
	days      []day
	playbacks []logged.Playback // the deliveries that were timed
	usual     decisions.Record  // of the most watched ladder

	// These are what the edge had measured of its backhaul.
	capacitiesMbps, waitsSec []float64
	observations, farOnes    int
}

// A day is a stretch of viewing between two long silences.
type day struct {
	viewings []*viewing
	// isCold says that the cache had next to nothing that was of use from the days before.
	isCold     bool
	isKeptBack bool
}

// A viewing is one viewer's stay with one title.
type viewing struct {
	title, device    string
	isTried          bool
	startSec, endSec float64
	fromSec, toSec   float64 // in the title
	watchedSec       float64
}

func unixSec(r *decisions.Record) float64 { return float64(r.Time.UnixMicro()) / 1e6 }

// Read takes the newest records of a log.
func Read(ctx context.Context, log decisions.Source) (*History, error) {
	const leastViewings, leastDays = 12, 3
	var records []decisions.Record
	err := log.Scan(ctx, decisions.Filter{}, decisions.NewestFirst, func(r *decisions.Record) bool {
		if r.Action != decisions.Prefetch && r.Device != "recorder" && r.DurationSec > 0 && len(r.LadderKbps) > 1 {
			records = append(records, slim(r))
		}
		return len(records) < mostRecords
	})
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(records, func(a, b decisions.Record) int { return a.Time.Compare(b.Time) })
	h, viewings := &History{playbacks: logged.ByViewer(records)}, 0
	for _, stretch := range cutIntoDays(records) {
		if d := h.readDay(stretch); len(d.viewings) > 0 {
			h.days = append(h.days, d)
			viewings += len(d.viewings)
		}
	}
	if viewings < leastViewings || len(h.days) < leastDays {
		return nil, ErrTooLittle
	}
	for i := len(h.days) - 1; i >= 0; i -= leastDays {
		h.days[i].isKeptBack = true
	}
	h.usual = mostWatched(records)
	return h, nil
}

// slim keeps one observation, without its options, which are most of a record's memory.
func slim(r *decisions.Record) decisions.Record {
	own := *r
	if own.Observation == nil && own.Steering != nil {
		own.Observation = own.Steering.Observation
	}
	if own.Observation != nil {
		own.Observation.Options = nil
	}
	own.Steering, own.Plan = nil, nil
	return own
}

// cutIntoDays cuts at the nights or, in a short log, at its longest silences. A log without any is cut evenly.
func cutIntoDays(records []decisions.Record) (days [][]decisions.Record) {
	const nightSec, leastSilenceSec, evenParts = 4 * 3600, 30, 6
	var silencesSec []float64
	for i := 1; i < len(records); i++ {
		if sec := unixSec(&records[i]) - unixSec(&records[i-1]); sec >= leastSilenceSec {
			silencesSec = append(silencesSec, sec)
		}
	}
	if len(silencesSec) < 2 {
		return slices.Collect(slices.Chunk(records, 1+len(records)/evenParts))
	}
	slices.Sort(silencesSec)
	cutSec := min(nightSec, silencesSec[max(0, len(silencesSec)-evenParts+1)])
	first := 0
	if secondLongestSec := silencesSec[len(silencesSec)-2]; secondLongestSec >= nightSec {
		cutSec = nightSec
	}
	for i := 1; i < len(records); i++ {
		if unixSec(&records[i])-unixSec(&records[i-1]) >= cutSec {
			days, first = append(days, records[first:i]), i
		}
	}
	return append(days, records[first:])
}

func (h *History) readDay(records []decisions.Record) day {
	for i := range records {
		if obs := records[i].Observation; obs != nil {
			h.noteBackhaul(obs)
		}
	}
	return day{viewings: viewingsIn(records), isCold: isCold(records)}
}

func (h *History) noteBackhaul(obs *agent.Observation) {
	h.observations++
	if obs.Backhaul.CapacityMbps > 0 {
		h.capacitiesMbps = append(h.capacitiesMbps, obs.Backhaul.CapacityMbps)
	}
	if obs.OriginWaitSec > 0 {
		h.waitsSec = append(h.waitsSec, obs.OriginWaitSec)
	}
	if obs.Backhaul.IsFar {
		h.farOnes++
	}
}

func viewingsIn(records []decisions.Record) (all []*viewing) {
	const pauseSec, leastSegments = 300, 3
	open := map[[2]string]*viewing{}
	for i := range records {
		r := &records[i]
		key := [2]string{r.Viewer, r.Title}
		v := open[key]
		if v == nil || unixSec(r)-v.endSec > pauseSec {
			v = &viewing{title: r.Title, device: r.Device, startSec: unixSec(r), fromSec: r.PositionSec}
			open[key], all = v, append(all, v)
		}
		v.isTried, v.endSec = r.Tried, unixSec(r)
		v.toSec = max(v.toSec, r.PositionSec+r.DurationSec)
		v.watchedSec += r.DurationSec
	}
	return slices.DeleteFunc(all, func(v *viewing) bool { return v.watchedSec < leastSegments*records[0].DurationSec })
}

// isCold looks at the day's first request for the opening of each title, which nothing can have read ahead.
func isCold(records []decisions.Record) bool {
	const mostCachedShare = 0.1
	opened, cached := map[string]bool{}, 0.0
	for i := range records {
		if r := &records[i]; !opened[r.Title] {
			opened[r.Title] = true
			if r.Action != agent.Fetch || len(r.CachedKbps) > 0 {
				cached++
			}
		}
	}
	return cached <= mostCachedShare*float64(len(opened))
}

// mostWatched returns a record with the ladder and the segment length that most have.
func mostWatched(records []decisions.Record) (usual decisions.Record) {
	type shape struct {
		rungs               int
		topKbps, segmentSec float64
	}
	counts, most := map[shape]int{}, 0
	for i := range records {
		r := &records[i]
		key := shape{len(r.LadderKbps), slices.Max(r.LadderKbps), math.Round(r.DurationSec)}
		counts[key]++
		if counts[key] > most {
			usual, most = *r, counts[key]
		}
	}
	usual.LadderKbps = slices.Compact(slices.SortedFunc(slices.Values(usual.LadderKbps), cmp.Compare))
	return usual
}
