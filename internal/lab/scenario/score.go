package scenario

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/traces"
)

// This file has what a scenario means by QoE.

// loadScore reads the quality table, and settles the weights while the ladder is whole.
func (s *Scenario) loadScore(beside func(string) string) (err error) {
	switch s.Quality = strings.ToLower(s.Quality); {
	case !slices.Contains([]string{"", "log", "linear"}, s.Quality) || (s.Quality != "" && s.QualityTable != ""):
		return errors.New(`quality must be "log" or "linear", or be left out if there is a quality_table`)
	case s.SwitchWeight != nil && *s.SwitchWeight < 0, s.StallWeight != nil && *s.StallWeight < 0:
		return errors.New("switch_weight and stall_weight are costs, and cannot be negative")
	case s.QualityTable != "":
		if s.qualities, err = traces.LoadQualities(beside(s.QualityTable)); err != nil {
			return err
		}
		if s.sizes == nil || len(s.qualities) != len(s.sizes.SizesBytes) || len(s.qualities[0]) != len(s.LadderKbps) {
			return fmt.Errorf("quality_table has %d segments in %d rungs; give a size_table with just as many",
				len(s.qualities), len(s.qualities[0]))
		}
	case s.Quality != "linear":
		return nil
	}
	top := len(s.LadderKbps) - 1
	span := (s.LadderKbps[top] - s.LadderKbps[0]) / 1e3
	if s.qualities != nil {
		span = 0
		for _, row := range s.qualities {
			span += (row[top] - row[0]) / float64(len(s.qualities))
		}
	}
	if !(span > 0) {
		return errors.New("the highest rung must have a higher quality than the lowest; " +
			"if a lower figure is better, turn the table round")
	}
	s.qualityUnit = span / math.Log(s.LadderKbps[top]/s.LadderKbps[0])
	if s.StallWeight == nil {
		s.StallWeight = &span
	}
	return nil
}

// HasOwnScore reports whether its QoE differs from the usual one.
func (s *Scenario) HasOwnScore() bool {
	return s.qualityUnit > 0 || s.SwitchWeight != nil || s.StallWeight != nil
}

// QualityUnit is about how much of its quality one unit of ln bitrate brings.
func (s *Scenario) QualityUnit() float64 {
	if s.qualityUnit > 0 {
		return s.qualityUnit
	}
	return 1
}

// Weights returns the usual ones, but for those that the scenario sets.
func (s *Scenario) Weights(usual agent.Reward) agent.Reward {
	if s.SwitchWeight != nil {
		usual.SwitchWeight = *s.SwitchWeight
	}
	if s.StallWeight != nil {
		usual.StallWeight = *s.StallWeight
	}
	return usual
}

// Score names its QoE.
func (s *Scenario) Score() string {
	quality := "ln(bitrate ÷ the lowest)"
	w := s.Weights(agent.PaperReward())
	if s.QualityTable != "" {
		quality = "the table " + filepath.Base(s.QualityTable)
	} else if s.Quality == "linear" {
		quality = "Mbit/s"
	}
	return fmt.Sprintf("quality by %s, less %.3g × its change and %.3g × the seconds stalled",
		quality, w.SwitchWeight, w.StallWeight)
}

// scoring returns nil for the usual one.
func (w *World) scoring(title int) *player.Scoring {
	if !w.HasOwnScore() {
		return nil
	}
	s := &player.Scoring{Weights: w.Weights(agent.PaperReward())}
	if w.qualities != nil {
		s.Quality = func(segment, rung int) float64 {
			return w.qualities[(w.Titles[title].tableOffset+segment)%len(w.qualities)][rung]
		}
	} else if w.Quality == "linear" {
		s.Quality = func(_, rung int) float64 { return w.LadderKbps[rung] / 1e3 }
	}
	return s
}
