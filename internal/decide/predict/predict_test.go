package predict_test

import (
	"encoding/json"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/decide/predict"
)

var reports = map[string]string{
	`{"address": "10.0.0.7", "rsrp_dbm": -95, "mcs": 12}`: `{"rsrp_dbm":-95,"mcs":12}`,
	`{"notificationType": "MeasRepUeNotification", "associateId": [{"type": 4, "value": "teid"}, {"type": 1, ` +
		`"value": "10.0.0.7"}], "rsrp": 46, "rsrq": 20, "sinr": 67}`: `{"rsrp_dbm":-95,"sinr_db":10}`,
	`{"notificationType": "NrMeasRepUeNotification", "associateId": [{"value": "10.0.0.7"}], "servCellMeasInfo": ` +
		`[{"sCell": {"measQuantityResultsCsiRsCell": {"rsrp": 62}}}]}`: `{"rsrp_dbm":-95}`,

	`{"rsrp_dbm": -95}`:                       "no IP address",
	`{"address": "10.0.0.7", "rsrp": -95}`:    "no measurement",
	`{"address": "10.0.0.7", "rsrp_dbm": 46}`: "out of range",
}

func TestRadioReports(t *testing.T) {
	for report, want := range reports {
		address, radio, err := predict.ParseReport([]byte(report))
		got, _ := json.Marshal(radio)
		if (err == nil && (string(got) != want || address.String() != "10.0.0.7")) ||
			(err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %s, %v", report, got, err)
		}
	}
}

func FuzzParseReport(f *testing.F) {
	for report := range reports {
		f.Add([]byte(report))
	}
	f.Fuzz(func(t *testing.T, report []byte) {
		if address, _, err := predict.ParseReport(report); err == nil && !address.IsValid() {
			t.Error("no address")
		}
	})
}

func TestRowsAreWholeAndFinite(t *testing.T) {
	ladderKbps := []float64{300, 800, 2000}
	rapid.Check(t, func(t *rapid.T) {
		var h predict.History
		for n := range rapid.IntRange(1, 40).Draw(t, "deliveries") {
			h.Add(predict.Delivery{
				RequestedKbps: rapid.SampledFrom(ladderKbps).Draw(t, "kbps"),
				SegmentSec:    2,
				SizeBytes:     rapid.Int64Range(0, 1e9).Draw(t, "size"),
				Seconds:       rapid.Float64Range(0, 100).Draw(t, "took"),
				EndSec:        float64(n),
				BufferSec:     rapid.Float64Range(0, 600).Draw(t, "buffer"),
			})
		}
		for _, row := range h.Rows(ladderKbps) {
			if len(row) != len(predict.FeatureNames()) ||
				slices.ContainsFunc(row, func(v float64) bool { return !(math.Abs(v) <= 16) }) {
				t.Fatal(row)
			}
		}
	})
}
