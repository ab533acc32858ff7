package traces

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

const (
	// Beyond these a file without stated units is more likely in kbit/s or ms.
	maxAssumedMbps    = 2000
	maxAssumedStepSec = 60
)

// parseTable tells the text formats apart by their header and column count.
func parseTable(text []byte, opts Options) ([]Sample, string, error) {
	t, err := splitTable(string(text))
	if err != nil {
		return nil, "", err
	}
	columns := len(t.rows[0].cells)
	switch {
	case columns == 6 && !namesColumns(t.header):
		samples, err := t.hsdpa()
		return samples, "hsdpa", err
	case namesColumns(t.header):
		return t.named(opts)
	case columns == 2:
		if err := t.requireColumns(2); err != nil {
			return nil, "", err
		}
		samples, err := t.timeAndRate(0, 1, opts, t.header == nil || t.separator == ' ')
		return samples, "two-column", err
	case columns == 1:
		samples, err := t.mahimahi()
		return samples, "mahimahi", err
	default:
		return nil, "", fmt.Errorf("it has %d columns and no header naming a time and a rate; add one such as \"time_s,rate_mbps\"", columns)
	}
}

func (t *table) requireColumns(want int) error {
	for _, r := range t.rows {
		if len(r.cells) != want {
			return fmt.Errorf("line %d has %d columns where the others have %d; mend or remove it", r.line, len(r.cells), want)
		}
	}
	return nil
}

// hsdpa builds time from the last column, because the clock columns sometimes run backwards.
func (t *table) hsdpa() ([]Sample, error) {
	if err := t.requireColumns(6); err != nil {
		return nil, err
	}
	sizesBytes, err := t.numbers(4, "byte count", false)
	if err != nil {
		return nil, err
	}
	spansMS, err := t.numbers(5, "interval", false)
	if err != nil {
		return nil, err
	}
	var samples []Sample
	for i, ms := range spansMS {
		if ms > 0 {
			samples = append(samples, Sample{Seconds: ms / 1e3, Mbps: sizesBytes[i] * 8 / 1e3 / ms})
		}
	}
	return samples, nil
}

// mahimahi sums one 1500-byte packet per row into samples of a second.
func (t *table) mahimahi() ([]Sample, error) {
	const packetMbit, maxMS = 1500 * 8 / 1e6, 7 * 24 * 3600e3
	if err := t.requireColumns(1); err != nil {
		return nil, err
	}
	timesMS, err := t.numbers(0, "packet time", false)
	if err != nil {
		return nil, err
	}
	for i, ms := range timesMS {
		if ms != math.Trunc(ms) || ms > maxMS || (i > 0 && ms < timesMS[i-1]) {
			return nil, fmt.Errorf("line %d: a one-column trace lists packet times in whole, rising milliseconds, up to a week; for rates, add a time column", t.rows[i].line)
		}
	}
	totalSec := timesMS[len(timesMS)-1] / 1e3
	samples := make([]Sample, int(math.Ceil(totalSec)))
	if len(samples) == 0 {
		return nil, nil
	}
	for i := range samples {
		samples[i].Seconds = min(1, totalSec-float64(i))
	}
	for _, ms := range timesMS {
		s := &samples[max(0, int(math.Ceil(ms/1e3))-1)]
		s.Mbps += packetMbit / s.Seconds
	}
	return samples, nil
}

// named reads a table with a header: the UCC data sets, or any time and rate column.
func (t *table) named(opts Options) ([]Sample, string, error) {
	for _, r := range t.rows {
		if len(r.cells) > len(t.header) {
			return nil, "", fmt.Errorf("line %d has %d columns but the header has %d; quote values that hold the separator", r.line, len(r.cells), len(t.header))
		}
	}
	timeColumn := slices.IndexFunc(t.header, isTimeColumn)
	if i := slices.IndexFunc(t.header, func(s string) bool { return strings.Join(words(s), "") == "dlbitrate" }); i >= 0 {
		opts.RateUnit = "kbps"
		samples, err := t.timeAndRate(timeColumn, i, opts, false)
		return samples, "ucc", err
	}
	var rateColumns []int
	for i, label := range t.header {
		if isRateColumn(label) && i != timeColumn {
			rateColumns = append(rateColumns, i)
		}
	}
	if len(rateColumns) != 1 {
		return nil, "", fmt.Errorf("the header %.120q does not name exactly one rate; keep only the downlink rate", t.header)
	}
	samples, err := t.timeAndRate(timeColumn, rateColumns[0], opts, false)
	return samples, "csv", err
}

// timeAndRate gives each row's rate to the interval that ends at its time, as
// Pensieve does. Rows with one time are averaged; rows without a rate are
// passed over. assumeMbps allows a rate without a stated unit.
func (t *table) timeAndRate(timeColumn, rateColumn int, opts Options, assumeMbps bool) ([]Sample, error) {
	header := row{cells: t.header}
	timesSec, err := t.timesSec(timeColumn, header.cell(timeColumn), opts)
	if err != nil {
		return nil, err
	}
	rates, err := t.numbers(rateColumn, "rate", true)
	if err != nil {
		return nil, err
	}
	toMbps, err := unit(header.cell(rateColumn), opts.RateUnit, "--rate-unit (bps, kbps, mbps, gbps, B/s, kB/s, MB/s)", mbpsPerUnit)
	if err != nil {
		return nil, err
	}
	if toMbps == 0 {
		if !assumeMbps || median(rates) > maxAssumedMbps {
			return nil, errors.New("the unit of the rate is unclear; name it in a header (rate_kbps) or pass --rate-unit")
		}
		toMbps = 1
	}
	var samples []Sample
	lastSec, rowsAtTime := timesSec[0], 0.0
	for i, atSec := range timesSec {
		switch {
		case i > 0 && atSec < timesSec[i-1]:
			return nil, fmt.Errorf("line %d: time runs backwards; sort the rows by time", t.rows[i].line)
		case math.IsNaN(rates[i]):
		case atSec > lastSec:
			samples = append(samples, Sample{Seconds: atSec - lastSec, Mbps: rates[i] * toMbps})
			lastSec, rowsAtTime = atSec, 1
		case len(samples) > 0:
			rowsAtTime++
			last := &samples[len(samples)-1]
			last.Mbps += (rates[i]*toMbps - last.Mbps) / rowsAtTime
		}
	}
	return samples, nil
}

func (t *table) timesSec(column int, header string, opts Options) ([]float64, error) {
	if _, isNumber := textfile.ParseNumber(t.rows[0].cell(column)); !isNumber {
		times := make([]float64, len(t.rows))
		for i, r := range t.rows {
			var ok bool
			if times[i], ok = textfile.ParseTime(r.cell(column)); !ok {
				return nil, fmt.Errorf("line %d: the time is %.40q; write seconds or a date like 2024-01-31 12:00:00", r.line, r.cell(column))
			}
		}
		return times, nil
	}
	times, err := t.numbers(column, "time", false)
	if err != nil {
		return nil, err
	}
	toSec, err := unit(header, opts.TimeUnit, "--time-unit (s, ms)", secondsPerUnit)
	if err != nil {
		return nil, err
	}
	if toSec == 0 {
		if len(times) > 1 && (times[len(times)-1]-times[0])/float64(len(times)-1) > maxAssumedStepSec || times[0] > 1e11 {
			return nil, errors.New("the unit of time is unclear; name it in a header (time_ms) or pass --time-unit")
		}
		toSec = 1
	}
	for i := range times {
		times[i] *= toSec
	}
	return times, nil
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
