package e2e

import (
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func TestEstimatesFollowDashJSWithoutCMCD(t *testing.T) { followDashJS(t, func(*edge.Config) {}) }

func TestEstimatesFollowItOverHTTP2Too(t *testing.T) { followDashJS(t, edgetest.OverHTTP2) }

func followDashJS(t *testing.T, protocol func(*edge.Config)) {
	t.Parallel()
	dir, playSec := t.TempDir(), scaled(12, 100)
	output(t, ffmpeg(t, dir, encodeArgs("-t "+strconv.Itoa(playSec+40), h264+dash+"-seg_duration 2 "+byNumber)...))
	r := edgetest.Start(t, site(dir), protocol, func(c *edge.Config) { c.Policy, c.CORSOrigins = "a3c", []string{"*"} })
	// Between 1 and 2 Mbit/s, over 40 s.
	link := &shaper.Link{Transfer: func(from time.Time, sizeBytes int) time.Duration {
		mbps := 1.5 + 0.5*math.Sin(float64(from.UnixMilli())/40e3*2*math.Pi)
		return time.Duration(float64(sizeBytes) * 8e3 / mbps)
	}}
	requests := play(t, r.URL, playback{
		Player: "dashjs",
		URL:    edgetest.Throttled(t, r.URL, link) + "/m.mpd",
		Rate:   1,
		ForSec: float64(playSec),
	}).Requests
	r.Stop()
	log, err := decisions.OpenReadOnly(r.Config.DataDir)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	records, _ := decisions.Page(t.Context(), log, decisions.Filter{After: 1}, 1000)
	var bufferErrors, rateErrors []float64
	for _, request := range requests {
		i := slices.IndexFunc(records, func(d decisions.Record) bool { return "/"+d.Segment == request.Path })
		if i >= 0 && request.Mbps > 0 {
			bufferErrors = append(bufferErrors, math.Abs(records[i].BufferSec-request.BufferSec))
			rateErrors = append(rateErrors, math.Abs(records[i].ThroughputMbps/request.Mbps-1))
		}
	}
	if len(bufferErrors) < 5 {
		t.Fatalf("only %d of %d requests were logged", len(bufferErrors), len(requests))
	}
	t.Logf("median errors over %d requests: buffer %.2f s, throughput %.1f%%",
		len(bufferErrors), median(bufferErrors), 100*median(rateErrors))
	// Beside other tests the browser starts late and reads slowly, so only `make soak` holds the stated bounds.
	if slack := float64(scaled(3, 1)); median(bufferErrors) > 2*slack || median(rateErrors) > 0.2*slack {
		t.Error("the estimates are too far off")
	}
}
