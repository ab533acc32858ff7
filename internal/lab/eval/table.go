package eval

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// Rows returns the results as text: the headings, then a row for each.
// ± marks a 95% interval over the seeds.
func Rows(results []Result) [][]string {
	rows := [][]string{
		{
			"policy", "QoE", "kbit/s", "variation", "stall s", "real hits", "virtual", "start-up s", "backhaul Mbit/s",
			"worst tenth",
		},
	}
	for i := range results {
		m, interval := &results[i].Metrics, &results[i].Interval
		cell := func(format string, mean, halfWidth float64) string {
			if len(results[i].SeedQoE) < 2 {
				return fmt.Sprintf(format, mean)
			}
			return fmt.Sprintf(format+" ±"+format, mean, halfWidth)
		}
		rows = append(rows, []string{
			results[i].Label(), cell("%.3f", m.QoE, interval.QoE), cell("%.0f", m.BitrateKbps, interval.BitrateKbps),
			cell("%.3f", m.Variation, interval.Variation), cell("%.4f", m.StallSec, interval.StallSec),
			cell("%.2f", m.RealRatio, interval.RealRatio), cell("%.2f", m.VirtualRatio, interval.VirtualRatio),
			cell("%.1f", m.StartupSec, interval.StartupSec), cell("%.1f", m.BackhaulMbps, interval.BackhaulMbps),
			cell("%.2f", m.WorstTenthQoE, interval.WorstTenthQoE),
		})
	}
	return rows
}

// Leads says how far the first result is ahead of each other one, seed by seed.
func Leads(results []Result) []string {
	var lines []string
	for i := 1; i < len(results) && len(results[0].SeedQoE) > 1; i++ {
		lead, interval := results[0].Lead(&results[i])
		lines = append(lines, fmt.Sprintf("%s against %s: %+.3f ±%.3f QoE",
			results[0].Label(), results[i].Label(), lead, interval))
	}
	return lines
}

// WriteTable writes Rows in columns, and then Leads.
func WriteTable(w io.Writer, results []Result) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range Rows(results) {
		_, _ = fmt.Fprintln(table, strings.Join(row, "\t")) // Flush reports it
	}
	for _, r := range results {
		if r.LadderKbps != nil {
			_, _ = fmt.Fprintf(table, "%s: a plain cache that evicts by %s, with only %s kbit/s in its manifests\n",
				r.Policy, r.Eviction, strings.Trim(fmt.Sprint(r.LadderKbps), "[]"))
		}
		if r.FillGBPerDay > 0 {
			_, _ = fmt.Fprintf(table, "%s: filling took %.1f GB a day\n", r.Label(), r.FillGBPerDay)
		}
		if r.PrefetchMbps+r.NeighbourRatio > 0 {
			_, _ = fmt.Fprintf(table, "%s: hit ratio %.1f%%, %.1f%% from neighbours; "+
				"backhaul saving %.1f%%, or %.1f%% if prefetches are not counted; %.1f%% of prefetched bytes wasted\n",
				r.Label(), 100*r.HitRatio, 100*r.NeighbourRatio, 100*(1-r.BackhaulMbps/r.ServedMbps),
				100*(1-(r.BackhaulMbps-r.PrefetchMbps)/r.ServedMbps), 100*r.WasteRatio)
		}
	}
	if leads := Leads(results); len(leads) > 0 {
		_, _ = fmt.Fprintf(table, "\n%s\n", strings.Join(leads, "\n"))
	}
	return table.Flush()
}
