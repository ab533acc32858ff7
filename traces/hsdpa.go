package traces

import (
	"errors"
	"math"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// hsdpa builds time from the last column, because the clock columns sometimes run backwards.
func (t *table) hsdpa() ([]Sample, error) {
	if err := t.requireColumns(6); err != nil {
		return nil, err
	}
	if !t.isHSDPA() {
		return nil, errors.New("it has 6 columns, but they are not an HSDPA log's (time, clock in ms, latitude, " +
			"longitude, bytes, ms); add a header that names a time and a rate, such as time_s and rate_mbps")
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

// isHSDPA reports whether the last column is the time between rows, as one of the clocks has it.
func (t *table) isHSDPA() bool {
	agreeing := 0
	for i, r := range t.rows {
		if strings.EqualFold(r.cell(2), "NOFIX") {
			return true
		}
		step := func(column int) float64 {
			before, _ := textfile.ParseNumber(t.rows[max(0, i-1)].cell(column))
			now, _ := textfile.ParseNumber(r.cell(column))
			return math.Abs(now - before) // some logs run backwards
		}
		spanMS, _ := textfile.ParseNumber(r.cell(5))
		unixSec, _ := textfile.ParseNumber(r.cell(0))
		isSpan := func(ms float64) bool { return ms > 0 && math.Abs(ms-spanMS) <= spanMS/10 }
		if isSpan(step(1)) || (unixSec >= minUnixSec && isSpan(step(0)*1e3)) {
			agreeing++
		}
	}
	return agreeing*2 >= len(t.rows)-1
}
