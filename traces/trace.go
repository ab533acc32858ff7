// Package traces reads, generates and replays bandwidth traces, and reads
// tables of real video segment sizes.
//
// The format of a file is told from its content; docs/formats.md lists them.
package traces

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
)

var errNoTime = errors.New("the trace covers no time; it needs at least two rows with different times")

// A Sample is a stretch of time with a constant rate.
type Sample struct {
	Seconds float64
	Mbps    float64
}

// A Trace is a link's rate over time, repeated in a loop.
// Its methods are safe for concurrent use.
type Trace struct {
	Name   string // the file it was read from, or a label
	Family string // the first folder below the loaded one; simulations draw families evenly
	Format string // as told from the content, or "generated"
	// Assumed names the units that neither the file nor the options stated,
	// such as "rates in Mbit/s". It is empty if there were none.
	Assumed string

	mbps    []float64
	endSec  []float64 // when each sample ends
	endMbit []float64 // what the link has carried by then
}

// New builds a trace from samples. Samples without duration are dropped.
func New(samples []Sample) (*Trace, error) {
	t := &Trace{}
	var sec, mbit float64
	for i, s := range samples {
		if !(s.Seconds >= 0 && s.Mbps >= 0) || math.IsInf(mbit+s.Seconds*s.Mbps+sec+s.Seconds+s.Mbps, 0) {
			return nil, fmt.Errorf("sample %d is %g Mbit/s for %g s; both must be finite and not negative",
				i+1, s.Mbps, s.Seconds)
		}
		if sec+s.Seconds == sec {
			continue
		}
		sec += s.Seconds
		mbit += s.Seconds * s.Mbps
		t.mbps = append(t.mbps, s.Mbps)
		t.endSec = append(t.endSec, sec)
		t.endMbit = append(t.endMbit, mbit)
	}
	if len(t.mbps) == 0 {
		return nil, errNoTime
	}
	return t, nil
}

// Seconds returns the length of one pass.
func (t *Trace) Seconds() float64 { return t.endSec[len(t.endSec)-1] }

// MeanMbps returns the mean rate, weighted by time.
func (t *Trace) MeanMbps() float64 { return t.totalMbit() / t.Seconds() }

func (t *Trace) totalMbit() float64 { return t.endMbit[len(t.endMbit)-1] }

// Samples returns a copy of the trace's samples.
func (t *Trace) Samples() []Sample {
	samples := make([]Sample, len(t.mbps))
	startSec := 0.0
	for i, endSec := range t.endSec {
		samples[i] = Sample{Seconds: endSec - startSec, Mbps: t.mbps[i]}
		startSec = endSec
	}
	return samples
}

// WithFloor returns a copy whose rates are lifted to at least floorMbps.
func (t *Trace) WithFloor(floorMbps float64) *Trace {
	lifted := *t
	lifted.mbps = slices.Clone(t.mbps)
	lifted.endMbit = slices.Clone(t.endMbit)
	mbit := 0.0
	for i, s := range t.Samples() {
		lifted.mbps[i] = max(s.Mbps, floorMbps)
		mbit += lifted.mbps[i] * s.Seconds
		lifted.endMbit[i] = mbit
	}
	return &lifted
}

// locate returns the sample that holds atSec, and how far into the pass that is.
func (t *Trace) locate(atSec float64) (index int, offsetSec float64) {
	offsetSec = atSec - math.Floor(atSec/t.Seconds())*t.Seconds()
	index, exact := slices.BinarySearch(t.endSec, offsetSec)
	if exact {
		index++
	}
	if index >= len(t.endSec) {
		return 0, 0
	}
	return index, offsetSec
}

// At returns the rate at atSec and for how much longer it holds.
func (t *Trace) At(atSec float64) (mbps, holdsSec float64) {
	i, offsetSec := t.locate(atSec)
	return t.mbps[i], t.endSec[i] - offsetSec
}

// TransferSec returns how long the link takes to carry mbit from startSec on.
// It is infinite on a trace that carries nothing.
func (t *Trace) TransferSec(startSec, mbit float64) float64 {
	if mbit <= 0 {
		return 0
	}
	if t.totalMbit() == 0 {
		return math.Inf(1)
	}
	i, offsetSec := t.locate(startSec)
	targetMbit := t.endMbit[i] - (t.endSec[i]-offsetSec)*t.mbps[i] + mbit
	passes := math.Ceil(targetMbit/t.totalMbit()) - 1
	targetMbit = min(max(targetMbit-passes*t.totalMbit(), math.SmallestNonzeroFloat64), t.totalMbit())
	j := sort.SearchFloat64s(t.endMbit, targetMbit)
	return max(0, passes*t.Seconds()+t.endSec[j]-(t.endMbit[j]-targetMbit)/t.mbps[j]-offsetSec)
}
