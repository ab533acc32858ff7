// Package filling reads the operator's word on when the cache may be filled, and with how many bytes.
package filling

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/base/bytesize"
)

const daySec = 24 * 3600

// Rules are off in their zero value.
type Rules struct {
	On             bool
	FromSec, ToSec float64 // of the day; equal for all of it
	BudgetBytes    int64   // 0 for no limit
	Monthly        bool
}

var window = regexp.MustCompile(`^([01]?\d|2[0-4])(?::([0-5]\d))?\s*[-–]\s*([01]?\d|2[0-4])(?::([0-5]\d))?$`)

// Parse reads --fill and --fill-budget.
func Parse(when, budget string) (r Rules, err error) {
	when = cmp.Or(strings.ToLower(strings.TrimSpace(when)), "off")
	if m := window.FindStringSubmatch(when); m != nil {
		r.FromSec, r.ToSec = secondOfDay(m[1], m[2]), secondOfDay(m[3], m[4])
	} else if when != "off" && when != "idle" {
		return r, fmt.Errorf("--fill is %.40q; write off, idle, or hours in local time such as 22:00-06:00", when)
	}
	r.On = when != "off"
	if strings.TrimSpace(budget) == "" {
		return r, nil
	}
	amount, period, _ := strings.Cut(budget, "/")
	period = strings.ToLower(strings.TrimSpace(period))
	var size bytesize.Size
	if size.UnmarshalText([]byte(strings.TrimSpace(amount))) != nil || size <= 0 ||
		(period != "day" && period != "month") {
		return r, fmt.Errorf("--fill-budget is %.40q; write it like 20GB/day or 500GB/month", budget)
	} else if !r.On {
		return r, errors.New("--fill-budget has no effect without --fill; add --fill idle")
	}
	r.BudgetBytes, r.Monthly = int64(size), period == "month"
	return r, nil
}

func secondOfDay(hours, minutes string) float64 {
	h, _ := strconv.Atoi(hours)
	m, _ := strconv.Atoi(minutes)
	return float64((3600*h + 60*m) % daySec)
}

// Allows takes the seconds since midnight.
func (r *Rules) Allows(sec float64) bool {
	if r.FromSec < r.ToSec {
		return r.On && sec >= r.FromSec && sec < r.ToSec
	}
	return r.On && (sec >= r.FromSec || sec < r.ToSec)
}

// PeriodSec returns the longest that one budget has to last.
func (r *Rules) PeriodSec() float64 {
	if r.Monthly {
		return 31 * daySec
	}
	return daySec
}

// BytesPerDay is 0 for no limit.
func (r *Rules) BytesPerDay() int64 { return int64(float64(r.BudgetBytes) * daySec / r.PeriodSec()) }
