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
	secPerDay = 24 * 3600
	// Beyond this step a file without a stated unit is more likely in ms.
	maxAssumedStepSec = 60
	// These are the years 2001 to 2096, as Unix and as spreadsheets count them.
	minUnixSec, maxUnixSec     = 1e9, 4e9
	minSerialDay, maxSerialDay = 36892, 71590
	unixSerialDay              = 25569
)

// timesSec reads one column of numbers or dates, or a date and a time of day from two.
func (t *table) timesSec(columns []int, opts Options) ([]float64, error) {
	if !isNumber(t.first(columns[0])) {
		return t.datesSec(columns, opts)
	}
	times, err := t.numbers(columns[0], "time", false)
	if err != nil {
		return nil, err
	}
	toSec, err := unit(t.label(columns[0]), opts.TimeUnit, "--time-unit (ns, us, ms, s, min, h, d)", secondsPerUnit)
	if err != nil {
		return nil, err
	}
	if toSec == 0 {
		var name string
		toSec, name = evidentTimeUnit(times)
		if toSec == 0 {
			return nil, errors.New("the unit of time is unclear; name it in a header (time_ms) or pass --time-unit " +
				"(ns, us, ms, s, min, h, or d for a spreadsheet's days)")
		}
		t.assumed = append(t.assumed, "times in "+name)
	}
	for i, v := range times {
		times[i] *= toSec
		if toSec == secPerDay && v >= minSerialDay {
			times[i] = math.Round((v-unixSerialDay)*secPerDay*1e3) / 1e3
		}
	}
	return times, nil
}

// evidentTimeUnit tells a unit from the size of the times and of their steps, or returns 0.
func evidentTimeUnit(times []float64) (toSec float64, name string) {
	distinct := slices.Compact(slices.Sorted(slices.Values(times)))
	first, last := distinct[0], distinct[len(distinct)-1]
	step := (last - first) / float64(max(1, len(distinct)-1))
	for i, name := range []string{"Unix seconds", "Unix milliseconds", "Unix microseconds", "Unix nanoseconds"} {
		if toSec := math.Pow10(-3 * i); first*toSec >= minUnixSec && last*toSec <= maxUnixSec {
			return toSec, name
		}
	}
	if first >= minSerialDay && last <= maxSerialDay && step <= 1 {
		// Seconds since midnight are as large, but rarely finer than a millisecond.
		isFine := slices.ContainsFunc(distinct, func(v float64) bool {
			return math.Abs(v*1e3-math.Round(v*1e3)) > 1e-4
		})
		if isFine && step < 0.05 {
			return secPerDay, "a spreadsheet's days"
		}
		return 0, ""
	}
	isCompactDate := first >= 20010101 && last <= 20961231 && step <= 1
	if step > maxAssumedStepSec || first > 1e11 || isCompactDate || last < 1 && step < 1e-3 && step > 0 {
		return 0, ""
	}
	return 1, "seconds"
}

func (t *table) datesSec(columns []int, opts Options) ([]float64, error) {
	order := strings.ToLower(opts.DateOrder)
	if order != "" && order != "dmy" && order != "mdy" {
		return nil, fmt.Errorf("unknown order %q for --date-order (dmy, mdy)", opts.DateOrder)
	}
	dayFirst, monthFirst := order != "mdy", order != "dmy"
	dayFirstSec := make([]float64, len(t.rows))
	monthFirstSec := make([]float64, len(t.rows))
	var first textfile.Date
	var doubt error
	for i, r := range t.rows {
		cell := r.cell(columns[0])
		if len(columns) > 1 {
			cell += " " + r.cell(columns[1])
		}
		date, ok := textfile.ParseDate(cell)
		if i == 0 {
			first = date
		}
		dayFirst = dayFirst && date.DayFirst
		monthFirst = monthFirst && date.MonthFirst
		switch {
		case !ok, date.HasDay != first.HasDay:
			return nil, fmt.Errorf("line %d: the time is %.40q; write every time in one format: seconds, "+
				"or a date like 2024-01-31 12:00:00", r.line, cell)
		case !dayFirst && !monthFirst:
			return nil, fmt.Errorf("line %d: the date %q has day and month in another order than the rows above or "+
				"--date-order; write dates like 2024-01-31", r.line, cell)
		case date.Zone != first.Zone:
			return nil, fmt.Errorf(
				"line %d: the time zone changes from %q to %q; export the times in UTC or with offsets like +01:00",
				r.line, first.Zone, date.Zone)
		case doubt == nil && math.Abs(date.DayFirstSec-first.DayFirstSec-(date.MonthFirstSec-first.MonthFirstSec)) > 1:
			doubt = fmt.Errorf(
				"line %d: the date format of %q may be day first or month first; pass --date-order dmy or mdy",
				r.line, cell)
		}
		dayFirstSec[i] = date.DayFirstSec
		monthFirstSec[i] = date.MonthFirstSec
	}
	switch {
	case dayFirst && monthFirst: // within one day, the order makes no difference
		return dayFirstSec, doubt
	case dayFirst:
		return dayFirstSec, nil
	}
	return monthFirstSec, nil
}
