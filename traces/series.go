package traces

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	// Beyond this a file without a stated unit is more likely in kbit/s.
	maxAssumedMbps = 2000
	// A clock that is being corrected steps back by this much.
	maxStepBackSec = 1
)

// series reads a table of times and rates.
func (t *table) series(l layout, opts Options) (contents, error) {
	timesSec, err := t.timesSec(l.time, opts)
	if err != nil {
		return contents{}, err
	}
	ratesMbps, err := t.ratesMbps(l, opts)
	if err != nil {
		return contents{}, err
	}
	groups, err := t.links(l, timesSec, opts)
	if err != nil {
		return contents{}, err
	}
	c := contents{format: l.format, assumed: t.assumed}
	for _, g := range groups {
		if !l.unordered {
			if err := t.requireOrder(g.rows, timesSec); err != nil {
				return contents{}, err
			}
		}
		slices.SortStableFunc(g.rows, func(a, b int) int { return cmp.Compare(timesSec[a], timesSec[b]) })
		if l.rateUnit == "" && !strings.EqualFold(opts.LinkColumn, noLinkColumn) {
			if err := t.requireOneLink(g.rows, timesSec, ratesMbps); err != nil {
				return contents{}, err
			}
		}
		c.links = append(c.links, link{g.name, samplesOf(g.rows, timesSec, ratesMbps)})
	}
	return c, nil
}

// requireOrder lets a wall clock step back a little, and its rows come newest first.
func (t *table) requireOrder(rows []int, timesSec []float64) error {
	isWallClock := timesSec[rows[0]] >= minUnixSec
	if isWallClock && slices.IsSortedFunc(rows, func(a, b int) int { return cmp.Compare(timesSec[b], timesSec[a]) }) {
		return nil
	}
	latestSec := timesSec[rows[0]]
	for _, i := range rows {
		if backSec := latestSec - timesSec[i]; backSec > maxStepBackSec || (backSec > 0 && !isWallClock) {
			return fmt.Errorf("line %d: time runs backwards by %.6g s; sort the rows by time or, "+
				"if they are of several links, name each row's in a column \"link\"", t.rows[i].line, backSec)
		}
		latestSec = max(latestSec, timesSec[i])
	}
	return nil
}

// requireOneLink refuses rows of which a third repeat a time with another rate, as those of two links do.
func (t *table) requireOneLink(rows []int, timesSec, ratesMbps []float64) error {
	var repeats []int
	for i := 1; i < len(rows); i++ {
		if timesSec[rows[i]] == timesSec[rows[i-1]] && math.Abs(ratesMbps[rows[i]]-ratesMbps[rows[i-1]]) > 0 {
			repeats = append(repeats, rows[i])
		}
	}
	if len(repeats)*3 < len(rows) {
		return nil
	}
	return fmt.Errorf("line %d: %d of %d rows repeat a time with another rate; "+
		"name the column that tells links apart with --link-column, or pass --link-column none to average them",
		t.rows[repeats[0]].line, len(repeats), len(rows))
}

// samplesOf gives each row's rate to the interval that ends at its time, as
// Pensieve does. Rows with one time are averaged; rows without a rate are passed over.
func samplesOf(rows []int, timesSec, ratesMbps []float64) (samples []Sample) {
	lastSec, rowsAtTime := timesSec[rows[0]], 0.0
	for _, i := range rows {
		switch {
		case math.IsNaN(ratesMbps[i]):
		case timesSec[i] > lastSec:
			samples = append(samples, Sample{Seconds: timesSec[i] - lastSec, Mbps: ratesMbps[i]})
			lastSec, rowsAtTime = timesSec[i], 1
		case len(samples) > 0:
			rowsAtTime++
			last := &samples[len(samples)-1]
			last.Mbps += (ratesMbps[i] - last.Mbps) / rowsAtTime
		}
	}
	return samples
}

// ratesMbps has NaN for a missing rate. A unit comes from the row, the header, the format or the options, in that
// order.
func (t *table) ratesMbps(l layout, opts Options) ([]float64, error) {
	cellToMbps := make([]float64, len(t.rows))
	unitColumn := t.unitColumn()
	for i, r := range t.rows {
		if l.rate < len(r.cells) {
			r.cells[l.rate], cellToMbps[i] = cutRateUnit(r.cells[l.rate])
		}
		if toMbps, ok := mbpsPerUnit(r.cell(unitColumn)); ok && cellToMbps[i] == 0 {
			cellToMbps[i] = toMbps
		}
	}
	rates, err := t.numbers(l.rate, "rate", true)
	if err != nil {
		return nil, err
	}
	toMbps, err := unit(t.label(l.rate), cmp.Or(l.rateUnit, opts.RateUnit),
		"--rate-unit (bps, kbps, mbps, gbps, B/s, kB/s, MB/s)", mbpsPerUnit)
	if err != nil {
		return nil, err
	}
	if toMbps == 0 && l.assumeMbps && slices.Max(cellToMbps) == 0 && median(rates) <= maxAssumedMbps {
		toMbps, t.assumed = 1, append(t.assumed, "rates in Mbit/s")
	}
	var missing []int
	for i, rate := range rates {
		factor := cmp.Or(cellToMbps[i], toMbps)
		if factor == 0 && rate > 0 {
			return nil, fmt.Errorf(
				"line %d: the unit of the rate is unclear; name it in a header (rate_kbps) or pass --rate-unit",
				t.rows[i].line)
		}
		if math.IsNaN(rate) {
			missing = append(missing, t.rows[i].line)
		}
		rates[i] *= factor
	}
	if len(missing) == len(rates) {
		return nil, fmt.Errorf("the rate column %q is empty; fill it in, or choose another with --rate-column",
			t.label(l.rate))
	}
	if len(missing) > 0 {
		opts.notef("left out %d of %d rows because they have no rate, the first on line %d",
			len(missing), len(rates), missing[0])
	}
	return rates, nil
}

// median ignores NaN, and is 0 without values.
func median(values []float64) float64 {
	sorted := slices.DeleteFunc(slices.Clone(values), math.IsNaN)
	if len(sorted) == 0 {
		return 0
	}
	slices.Sort(sorted)
	return sorted[len(sorted)/2]
}
