package logged

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/sheet"
)

// totals have the figures of `nearhit decisions --by`, and the time that was watched.
type totals struct {
	decisions.Summary
	watchedSec, stalledSec float64
	sentBytes              int64
}

func (t *totals) add(r *decisions.Record) {
	t.Add(r)
	t.sentBytes += r.Outcome.Bytes
	t.stalledSec += r.Outcome.StallSec
	if r.Outcome.Complete {
		t.watchedSec += r.DurationSec
	}
}

func (t *totals) stallsPerHour() float64 { return 3600 * t.stalledSec / max(1, t.watchedSec) }

func (t *totals) watched() string {
	if t.watchedSec < 3600 {
		return fmt.Sprintf("%.0f minutes", t.watchedSec/60)
	}
	return fmt.Sprintf("%.1f hours", t.watchedSec/3600)
}

type table map[string]*totals

func (all table) add(key string, r *decisions.Record) {
	if all[key] == nil {
		all[key] = &totals{}
	}
	all[key].add(r)
}

func (all table) rows(heading string) [][]string {
	rows := [][]string{
		{heading, "watched", "segments", "kbit/s", "QoE", "stalled, s an hour", "sent", "fetched for it"},
	}
	for _, key := range slices.Sorted(maps.Keys(all)) {
		t := all[key]
		rows = append(rows, []string{
			key, t.watched(), strconv.Itoa(t.Segments), fmt.Sprintf("%.0f", t.MeanKbps), fmt.Sprintf("%.2f", t.QoE),
			fmt.Sprintf("%.1f", t.stallsPerHour()), bytesize.Size(t.sentBytes).String(),
			bytesize.Size(t.FetchedBytes).String(),
		})
	}
	return rows
}

// chart takes a table of days, and returns nil for one day.
func (all table) chart() *chart.Chart {
	if len(all) < 2 {
		return nil
	}
	line := chart.Line{Name: "bitrate"}
	for _, key := range slices.Sorted(maps.Keys(all)) {
		day, _ := time.Parse(time.DateOnly, key) // it was written so
		line.X = append(line.X, float64(day.Unix())/(24*3600))
		line.Y = append(line.Y, all[key].MeanKbps)
	}
	return &chart.Chart{YLabel: "kbit/s", Lines: []chart.Line{line}, Markers: true, XIsDays: true}
}

// A report gathers the records.
type report struct {
	all           totals
	days, devices table
	periods       trial.Periods
	first, last   time.Time
	counts        map[string]float64 // of the records that have some trait
}

func (p *report) add(r *decisions.Record) {
	if p.first.IsZero() || r.Time.Before(p.first) {
		p.first = r.Time
	}
	if r.Time.After(p.last) {
		p.last = r.Time
	}
	p.all.add(r)
	p.days.add(r.Time.Local().Format(time.DateOnly), r)
	p.devices.add(cmp.Or(r.Device, "not recorded"), r)
	if r.Period != 0 {
		p.periods.Add(r.Period, r.Group == decisions.Treated, r.Outcome.QoE)
	}
	p.counts["all"]++
	p.counts[r.NotStored]++
	p.counts["short"] += count(r.Plan != nil && r.Plan.PricePerMbps > 0)
	p.counts["shadow"] += count(r.Group == decisions.Shadow)
	p.counts["trial"] += count(r.Period != 0)
	p.counts["untried"] += count(r.Device != "" && !r.Tried)
}

// Report sums up the selected records of the edge that is called edgeName. It names no viewer and no title.
func Report(
	ctx context.Context, log decisions.Source, f decisions.Filter, edgeName string, onProgress func(share float64),
) (*sheet.Sheet, error) {
	p := &report{days: table{}, devices: table{}, counts: map[string]float64{}}
	err := log.Scan(ctx, f, decisions.OldestFirst, func(r *decisions.Record) bool {
		if r.Action != decisions.Prefetch {
			p.add(r)
			onProgress(p.last.Sub(p.first).Seconds() / max(1, cmp.Or(f.Until, time.Now()).Sub(p.first).Seconds()))
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	if p.all.Segments == 0 {
		return nil, errors.New(
			"the decision log has no video in that time; let the edge serve viewers first, or give an earlier --since")
	}
	for _, t := range slices.Concat(slices.Collect(maps.Values(p.days)), slices.Collect(maps.Values(p.devices))) {
		t.Finish()
	}
	p.all.Finish()
	return p.sheet(edgeName), nil
}

func (p *report) sheet(edgeName string) *sheet.Sheet {
	const minute = "2006-01-02 15:04"
	verdict := "No trial by periods has run, so this does not show what a plain cache would have done. " +
		"--trial runs one."
	if p.counts["trial"] > 0 {
		verdict = p.periods.Verdict().Text
	}
	all, last := &p.all, p.last.Local()
	conclusion := fmt.Sprintf(
		"Viewers watched %s at %.0f kbit/s, with a QoE of %.2f, and stalled for about %.1f s an hour. "+
			"They were sent %s, of which %s was fetched while they waited.",
		all.watched(), all.MeanKbps, all.QoE, all.stallsPerHour(), bytesize.Size(all.sentBytes),
		bytesize.Size(all.FetchedBytes))
	scope := []string{
		"The edge is " + edgeName + ".",
		fmt.Sprintf("The requests are from %s to %s. Times and days are in the time zone %s (UTC%s).",
			p.first.Local().Format(minute), last.Format(minute), last.Format("MST"), last.Format("-07:00")),
	}
	method := []string{
		sheet.QoE,
		"Bitrate and QoE are means over all requests for segments, as in `nearhit decisions --by day`. " +
			"Stalls are the edge's estimates.",
		"Audio, reading ahead, filling and preloading are not in the bytes.",
	}
	return &sheet.Sheet{Title: "What viewers got", Conclusion: conclusion, Sections: []sheet.Section{
		{Heading: "Edge and period", Lines: scope},
		{Heading: "By day", Rows: p.days.rows("day"), Chart: p.days.chart()},
		{Heading: "By kind of device", Rows: p.devices.rows("device")},
		{Heading: "The trial", Lines: []string{verdict}},
		{Heading: "What to change next", Lines: advice(p.counts)},
		{Heading: "How it was measured", Lines: method},
	}}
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
	say("short", 0.2,
		"came while the backhaul was short. If it has idle hours whose bytes cost little, --fill idle gains most.")
	say("untried", 0.5,
		"went to devices that get no virtual hits. Add /.nearhit/try.js to the player's page, "+
			"so that each can try itself.")
	if len(lines) == 0 {
		return []string{"Nothing stands out."}
	}
	return lines
}
