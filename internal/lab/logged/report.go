package logged

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/sheet"
)

// totals are those of the video that arrived whole, but for the bytes.
type totals struct {
	sec, kbit, stallSec     float64
	sentBytes, fetchedBytes int64
}

func (t *totals) add(r *decisions.Record) {
	if t.sentBytes, t.fetchedBytes, t.stallSec = t.sentBytes+r.Outcome.Bytes, t.fetchedBytes+r.BackhaulBytes(), t.stallSec+r.Outcome.StallSec; r.Outcome.Complete {
		t.sec, t.kbit = t.sec+r.DurationSec, t.kbit+r.DurationSec*r.ServedKbps
	}
}

func (t *totals) kbps() float64          { return t.kbit / max(1, t.sec) }
func (t *totals) stallsPerHour() float64 { return 3600 * t.stallSec / max(1, t.sec) }

type table map[string]*totals

func (all table) add(key string, r *decisions.Record) {
	all[key] = cmp.Or(all[key], &totals{})
	all[key].add(r)
}

func (all table) rows(heading string) [][]string {
	rows := [][]string{{heading, "hours watched", "kbit/s", "stalled, s an hour", "sent", "fetched for it"}}
	for _, key := range slices.Sorted(maps.Keys(all)) {
		t := all[key]
		rows = append(rows, []string{
			key, fmt.Sprintf("%.1f", t.sec/3600), fmt.Sprintf("%.0f", t.kbps()), fmt.Sprintf("%.1f", t.stallsPerHour()),
			bytesize.Size(t.sentBytes).String(), bytesize.Size(t.fetchedBytes).String(),
		})
	}
	return rows
}

// Report sums up the selected records. It names no viewer and no title.
func Report(ctx context.Context, log decisions.Source, f decisions.Filter, onProgress func(share float64)) (*sheet.Sheet, error) {
	var all totals
	var periods trial.Periods
	var first time.Time
	days, devices, counts := table{}, table{}, map[string]float64{}
	err := log.Scan(ctx, f, decisions.OldestFirst, func(r *decisions.Record) bool {
		first = cmp.Or(first, r.Time)
		if onProgress(r.Time.Sub(first).Seconds() / max(1, time.Since(first).Seconds())); r.Action == decisions.Prefetch {
			return true
		}
		all.add(r)
		days.add(r.Time.Local().Format(time.DateOnly), r)
		devices.add(cmp.Or(r.Device, "not recorded"), r)
		if r.Period != 0 {
			periods.Add(r.Period, r.Group == decisions.Treated, r.Outcome.QoE)
		}
		for name, holds := range map[string]bool{"all": true, "short": r.Plan != nil && r.Plan.PricePerMbps > 0, "shadow": r.Group == decisions.Shadow, "trial": r.Period != 0, "untried": r.Device != "" && !r.Tried, r.NotStored: true} {
			counts[name] += count(holds)
		}
		return true
	})
	if err != nil || counts["all"] == 0 {
		return nil, cmp.Or(err, errors.New("the decision log has no video in that time; let the edge serve viewers first, or give an earlier --since"))
	}
	verdict := "No trial by periods has run, so this does not show what a plain cache would have done. --trial runs one."
	if counts["trial"] > 0 {
		verdict = periods.Verdict().Text
	}
	return &sheet.Sheet{
		Title: "What viewers got",
		Conclusion: fmt.Sprintf("Viewers watched %.1f hours at %.0f kbit/s, and stalled for about %.1f s an hour. They were sent %s, of which %s was fetched while they waited.",
			all.sec/3600, all.kbps(), all.stallsPerHour(), bytesize.Size(all.sentBytes), bytesize.Size(all.fetchedBytes)),
		Sections: []sheet.Section{
			{Heading: "By day", Rows: days.rows("day"), Chart: days.chart()}, {Heading: "By kind of device", Rows: devices.rows("device")},
			{Heading: "The trial", Lines: []string{verdict}}, {Heading: "What to change next", Lines: advice(counts)},
			{Heading: "How it was measured", Lines: []string{"Stalls are the edge's estimates. Audio, reading ahead, filling and preloading are not in the bytes."}},
		},
	}, nil
}

// chart returns nil for one day.
func (all table) chart() *chart.Chart {
	line := chart.Line{Name: "bitrate"}
	for n, key := range slices.Sorted(maps.Keys(all)) {
		line.X, line.Y = append(line.X, float64(n+1)), append(line.Y, all[key].kbps())
	}
	if len(all) < 2 {
		return nil
	}
	return &chart.Chart{XLabel: "days with viewers", YLabel: "kbit/s", Lines: []chart.Line{line}, Markers: true}
}

func advice(counts map[string]float64) (lines []string) {
	say := func(name string, leastShare float64, text string) {
		if share := counts[name] / counts["all"]; share >= leastShare {
			lines = append(lines, fmt.Sprintf("%.0f%% of the segments %s", 100*share, text))
		}
	}
	for _, why := range httpcache.Refusals() {
		say(string(why), 0.02, "could not be cached: "+why.Advice()+".")
	}
	say("shadow", 0.5, "were served in shadow mode, which changes nothing. Put --trial in its place.")
	say("short", 0.2, "came while the backhaul was short. If it has idle hours whose bytes cost little, --fill idle gains most.")
	say("untried", 0.5, "went to devices that get no virtual hits. `nearhit try` shows whether yours can play them.")
	if len(lines) == 0 {
		return []string{"Nothing stands out."}
	}
	return lines
}
