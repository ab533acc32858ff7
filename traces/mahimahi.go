package traces

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// mahimahi sums one 1500-byte packet per row into samples of a second.
func (t *table) mahimahi(opts Options) ([]Sample, error) {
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
			return nil, fmt.Errorf("line %d: a one-column trace lists packet times in whole, rising milliseconds, "+
				"up to a week; for rates, add a time column", t.rows[i].line)
		}
	}
	if opts.TimeUnit != "ms" && !looksLikePackets(timesMS, t.header) {
		return nil, errors.New("its one column may hold rates or Mahimahi's packet times; " +
			"for rates, add a time column, and for packet times pass --time-unit ms")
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

// looksLikePackets tells packet times from a list of rates that happens to rise.
func looksLikePackets(timesMS []float64, header []string) bool {
	const minPackets = 50
	firstMS, lastMS := timesMS[0], timesMS[len(timesMS)-1]
	if len(header) == 1 && slices.ContainsFunc(header, isRateColumn) {
		return false
	}
	isSteadyLink := len(timesMS) == 1 && lastMS == 1 // Mahimahi's usual 12 Mbit/s
	return isSteadyLink || (len(timesMS) >= minPackets && lastMS >= minPackets && lastMS > 2*firstMS)
}
