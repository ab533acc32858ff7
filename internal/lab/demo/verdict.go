package demo

import (
	"fmt"
	"math"
	"strings"

	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// StalledSec returns for how long all viewers together have stalled.
func StalledSec(m scenario.Metrics) float64 { return m.StallSec * m.Segments }

// An outcome is all that a verdict is made of.
type outcome struct {
	nearhit, plain scenario.Metrics
	viewers        int
	backhaulMbps   float64 // 0 if it has been changed
	// players are those on the page, by their side. There are none if it was not opened.
	players map[string]playerReport
}

// A playerReport is what the page says of one of its players.
type playerReport struct {
	MeanKbps   float64 `json:"mean_kbps"`
	StalledSec float64 `json:"stalled_s"`
}

// verdict says which side did better, what the page's players and the crowds got, and why if nearhit has won.
func (o *outcome) verdict() string {
	const noticeable = 0.05 // in QoE
	if o.nearhit.Segments == 0 || o.plain.Segments == 0 {
		return "The run was too short for any video to arrive on both sides."
	}
	lead := o.nearhit.QoE - o.plain.QoE
	headline := "It was a tie."
	if lead > noticeable {
		headline = "The crowd did better through nearhit."
	} else if lead < -noticeable {
		headline = "The crowd did better through the plain cache."
	}
	sentences := []string{headline, o.describeCrowds()}
	if lead > noticeable && o.nearhit.HitRatio > o.plain.HitRatio+0.01 && o.nearhit.VirtualRatio > 0.01 {
		sentences = append(sentences, fmt.Sprintf(
			"That is because nearhit answered %.0f%% of the requests with another rendition that it already had.",
			100*o.nearhit.VirtualRatio))
	}
	own, other := o.players["nearhit"], o.players["plain"]
	if own.MeanKbps > 0 && other.MeanKbps > 0 {
		sentences = append(sentences, fmt.Sprintf(
			"The player that you watched got %.0f kbit/s through nearhit and stalled for %.0f s; "+
				"the other got %.0f and stalled for %.0f s.",
			own.MeanKbps, own.StalledSec, other.MeanKbps, other.StalledSec))
	}
	return strings.Join(sentences, " ")
}

func (o *outcome) describeCrowds() string {
	backhaul := "the backhaul that you set"
	if o.backhaulMbps > 0 {
		backhaul = fmt.Sprintf("a backhaul of %g Mbit/s", o.backhaulMbps)
	}
	difference := "the same bitrate through nearhit as"
	percent := math.Round(100 * (o.nearhit.BitrateKbps/o.plain.BitrateKbps - 1))
	if percent > 0 {
		difference = fmt.Sprintf("%.0f%% more bitrate through nearhit than", percent)
	} else if percent < 0 {
		difference = fmt.Sprintf("%.0f%% less bitrate through nearhit than", -percent)
	}
	return fmt.Sprintf("Behind %s, %d simulated viewers got %s through a plain cache (%.0f against %.0f kbit/s), "+
		"and together stalled for %.0f s against %.0f s.", backhaul, o.viewers, difference,
		o.nearhit.BitrateKbps, o.plain.BitrateKbps, StalledSec(o.nearhit), StalledSec(o.plain))
}
