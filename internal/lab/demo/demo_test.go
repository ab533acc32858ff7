package demo

import (
	"bytes"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

func TestClipLoopsWithoutAGapAtItsStatedBitrates(t *testing.T) {
	for rung, kbps := range ladderKbps {
		var init fmp4.Init
		err := init.Unmarshal(bytes.NewReader(clip{}.Init(rung)))
		if err != nil || init.Tracks[0].TimeScale != clipTicksPerSec {
			t.Fatalf("rung %d: %v", rung, err)
		}
		ticks, sizeBytes := uint64(0), 0
		for number := range 2 * clipSegments {
			label := synth.Label{Segment: number, Rung: rung}
			data := clip{}.Segment(label)
			var parts fmp4.Parts
			got, _ := synth.ReadLabel(data)
			if got != label || parts.Unmarshal(data[len(label.Box()):]) != nil || parts[0].Tracks[0].BaseTime != ticks {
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
	crowd := rapid.Custom(func(t *rapid.T) scenario.Metrics {
		return scenario.Metrics{
			QoE:          rapid.SampledFrom([]float64{0.5, 1, 1.02}).Draw(t, "QoE"),
			BitrateKbps:  rapid.SampledFrom([]float64{400, 600}).Draw(t, "kbps"),
			HitRatio:     rapid.Float64Range(0, 1).Draw(t, "hits"),
			VirtualRatio: 0.3,
			Segments:     200,
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		o := outcome{nearhit: crowd.Draw(t, "nearhit"), plain: crowd.Draw(t, "plain"), viewers: 9}
		if rapid.Bool().Draw(t, "watched") {
			o.players = map[string]playerReport{"nearhit": {MeanKbps: 250}, "plain": {MeanKbps: 1400, StalledSec: 3}}
		}
		got, lead := o.verdict(), o.nearhit.QoE-o.plain.QoE
		for text, want := range map[string]bool{
			"did better through nearhit":   lead > 0.1,
			"did better through the plain": lead < -0.1,
			"a tie":                        math.Abs(lead) < 0.1,
			"That is because":              lead > 0.1 && o.nearhit.HitRatio > o.plain.HitRatio+0.01,
			"50% more bitrate":             o.nearhit.BitrateKbps > o.plain.BitrateKbps,
			"33% less bitrate":             o.nearhit.BitrateKbps < o.plain.BitrateKbps,
			"got 250 kbit/s through nearhit and stalled for 0 s; " +
				"the other got 1400 and stalled for 3 s": o.players != nil,
		} {
			if strings.Contains(got, text) != want {
				t.Errorf("%q should be in the verdict: %t. It is: %s", text, want, got)
			}
		}
	})
	if got := new(outcome).verdict(); !strings.Contains(got, "too short") {
		t.Errorf("without video: %s", got)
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
