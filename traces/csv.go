package traces

import "fmt"

// CSV returns the trace as a file that [Read] reads back. Each row's rate holds up to its time.
func (t *Trace) CSV() []byte {
	samples := t.Samples()
	text := fmt.Appendf(nil, "time_s,rate_mbps\n0,%.6f\n", samples[0].Mbps)
	atSec := 0.0
	for _, s := range samples {
		atSec += s.Seconds
		text = fmt.Appendf(text, "%.6f,%.6f\n", atSec, s.Mbps)
	}
	return text
}
