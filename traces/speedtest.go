package traces

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
)

// A speedtestResult is one run of speedtest-cli, or of Ookla's speedtest.
type speedtestResult struct {
	Type      string // Ookla's only; it logs progress and errors too
	Timestamp string
	Download  json.RawMessage // bit/s, or Ookla's object
	ISP       string
	Client    struct{ ISP string }
}

// parseSpeedtest reads a log of results as the table that it stands for.
func parseSpeedtest(text []byte, opts Options) (contents, error) {
	results, err := decodeAll[speedtestResult](text)
	if err != nil {
		return contents{}, fmt.Errorf("want one JSON result of speedtest after another: %w", err)
	}
	t := &table{header: []string{"timestamp", "download_bps", "isp"}, separator: ','}
	for i, r := range results {
		if r.Type != "" && r.Type != "result" {
			continue
		}
		rate := string(r.Download)
		var ookla struct{ Bandwidth json.Number }
		if err := json.Unmarshal(r.Download, &ookla); err == nil && ookla.Bandwidth != "" {
			rate = ookla.Bandwidth.String() + " B/s"
		}
		t.rows = append(t.rows, row{i + 1, []string{r.Timestamp, rate, cmp.Or(r.ISP, r.Client.ISP)}})
	}
	if len(t.rows) == 0 {
		return contents{}, errors.New("it holds no finished speed test; log at least two results")
	}
	return t.series(layout{format: "speedtest", time: []int{0}, rate: 1}, opts)
}
