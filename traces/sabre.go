package traces

import (
	"encoding/json"
	"fmt"
)

// parseSabre reads the JSON array that the Sabre simulator uses.
func parseSabre(text []byte) ([]Sample, error) {
	var periods []struct {
		DurationMS    json.Number `json:"duration_ms"`
		BandwidthKbps json.Number `json:"bandwidth_kbps"`
	}
	if err := json.Unmarshal(text, &periods); err != nil {
		return nil, fmt.Errorf("want a JSON array of duration_ms and bandwidth_kbps: %w", err)
	}
	samples := make([]Sample, len(periods))
	for i, p := range periods {
		ms, errDuration := p.DurationMS.Float64()
		kbps, errRate := p.BandwidthKbps.Float64()
		if errDuration != nil || errRate != nil {
			return nil, fmt.Errorf("entry %d needs both duration_ms and bandwidth_kbps", i+1)
		}
		samples[i] = Sample{Seconds: ms / 1e3, Mbps: kbps / 1e3}
	}
	return samples, nil
}
