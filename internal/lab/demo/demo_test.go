package demo

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

func TestClipLoopsWithoutAGapAtItsStatedBitrates(t *testing.T) {
	for rung, kbps := range ladderKbps {
		var init fmp4.Init
		if err := init.Unmarshal(bytes.NewReader(clip{}.Init(rung))); err != nil || init.Tracks[0].TimeScale != clipTicksPerSec {
			t.Fatalf("rung %d: %v", rung, err)
		}
		ticks, sizeBytes := uint64(0), 0
		for number := range 2 * clipSegments {
			label := synth.Label{Segment: number, Rung: rung}
			data := clip{}.Segment(label)
			var parts fmp4.Parts
			if got, _ := synth.ReadLabel(data); got != label || parts.Unmarshal(data[len(label.Box()):]) != nil || parts[0].Tracks[0].BaseTime != ticks {
				t.Fatalf("%+v does not go on at %d", label, ticks)
			}
			for _, sample := range parts[0].Tracks[0].Samples {
				ticks += uint64(sample.Duration)
			}
			sizeBytes += len(data)
		}
		if share := float64(sizeBytes) * 8e-3 / (2 * clipSegments * segmentSec) / kbps; share < 0.85 || share > 1.2 {
			t.Errorf("rung %d has %.2f of its bitrate", rung, share)
		}
	}
}

func TestVerdictSaysWhatWasMeasuredWhoeverWins(t *testing.T) {
	high, low := scenario.Metrics{BitrateKbps: 600, StallSec: 0.01, Segments: 300}, scenario.Metrics{BitrateKbps: 400, Segments: 200}
	for want, got := range map[string]string{
		"50% more bitrate through nearhit than through a plain cache (600 against 400 kbit/s), and together stalled for 3 s against 0 s.": verdict(high, low, 9, 3, false),
		"the backhaul that you set, 9 simulated viewers got 33% less":                                                                     verdict(low, high, 9, 3, true),
		"the same bitrate": verdict(low, low, 9, 3, false),
		"too short":        verdict(high, scenario.Metrics{}, 9, 3, false),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}

func TestControlChangesBothBackhauls(t *testing.T) {
	d, err := New(t.Context(), time.Minute, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	page := httptest.NewServer(d.Page("", func() {}))
	defer page.Close()
	for value, want := range map[string]int{"0.5": 200, "0": 400, "NaN": 400} {
		response, err := http.PostForm(page.URL+"/backhaul", url.Values{"mbps": {value}})
		if err != nil || response.Body.Close() != nil || response.StatusCode != want {
			t.Fatalf("%s: %v, %v", value, response, err)
		}
	}
	for _, origin := range []string{d.Nearhit.OriginURL, d.Plain.OriginURL} {
		startedAt := time.Now()
		response, err := http.Get(origin + synth.Label{Rung: 1}.Path())
		if err != nil {
			t.Fatal(err)
		}
		sizeBytes, _ := io.Copy(io.Discard, response.Body)
		response.Body.Close()
		if mbps := float64(sizeBytes) * 8e-6 / time.Since(startedAt).Seconds(); mbps > 0.55 {
			t.Errorf("the backhaul carried %.2f Mbit/s", mbps)
		}
	}
}
