// Package clock gives a time that never jumps, because a box without a battery may have its clock set at any moment.
package clock

import "time"

var start = time.Now()

// SteadySec returns t in Unix seconds, as the clock would show it had it not been set since the process began.
func SteadySec(t time.Time) float64 {
	return float64(start.UnixMicro()+t.Sub(start).Microseconds()) / 1e6
}

// NowSec is SteadySec for the present.
func NowSec() float64 { return SteadySec(time.Now()) }
