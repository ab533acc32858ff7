package demo

import (
	"fmt"
	"math"

	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// StalledSec returns for how long all viewers together have stalled.
func StalledSec(m scenario.Metrics) float64 { return m.StallSec * m.Segments }

// verdict says how the crowds compare, whichever did better, and why if nearhit did.
func verdict(nearhit, plain scenario.Metrics, viewers int, backhaulMbps float64, changed bool) string {
	if nearhit.Segments == 0 || plain.Segments == 0 {
		return "The run was too short for any video to arrive on both sides."
	}
	backhaul, difference := fmt.Sprintf("a backhaul of %g Mbit/s", backhaulMbps), "the same bitrate through nearhit as"
	if changed {
		backhaul = "the backhaul that you set"
	}
	if percent := math.Round(100 * (nearhit.BitrateKbps/plain.BitrateKbps - 1)); percent > 0 {
		difference = fmt.Sprintf("%.0f%% more bitrate through nearhit than", percent)
	} else if percent < 0 {
		difference = fmt.Sprintf("%.0f%% less bitrate through nearhit than", -percent)
	}
	why := ""
	if nearhit.QoE > plain.QoE && nearhit.HitRatio > plain.HitRatio {
		why = fmt.Sprintf(" That is because nearhit answered %.0f%% of the requests with another rendition that it already had. So only %.0f%% had to wait for the thin link, against %.0f%%.",
			100*nearhit.VirtualRatio, 100*(1-nearhit.HitRatio), 100*(1-plain.HitRatio))
	}
	return fmt.Sprintf("Behind %s, %d simulated viewers got %s through a plain cache (%.0f against %.0f kbit/s), and together stalled for %.0f s against %.0f s.%s",
		backhaul, viewers, difference, nearhit.BitrateKbps, plain.BitrateKbps, StalledSec(nearhit), StalledSec(plain), why)
}
