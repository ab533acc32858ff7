package scenario

import (
	"slices"

	"github.com/nearhit/nearhit/internal/lab/player"
)

// RealMix is the name, among a scenario's players, of a fixed mix of real ones.
const RealMix = "real-mix"

// MixedShare is the share of a mixed audience that is steered.
const MixedShare = 0.7

// setAudience replaces a scenario's own: with nobody, seven in ten or everyone steered, or with the mix of real
// players. It reports false for another name.
func (s *Scenario) setAudience(name string) bool {
	share, known := map[string]float64{"substituted": 0, "mixed": MixedShare, "steered": 1, "real": 0}[name]
	if !known {
		return false
	}
	s.UntriedShare = share
	if name == "real" {
		s.Players = []string{RealMix}
	} else if s.hasRealMix() {
		s.Players = player.RealPlayers()
	}
	s.Name += ":" + name
	return true
}

// realMix gives viewers their players in turn. Three in ten are on a computer, and may be substituted. The others have
// Android apps, Apple devices, a TV with Shaka and a phone's browser. The shares are made up, and must stay as they
// are.
var realMix = [...]struct {
	player string
	tried  bool
}{
	{"media3", false}, {"apple-guess", false}, {"hls.js", true}, {"shaka", false}, {"media3", false},
	{"dash.js", true}, {"apple-guess", false}, {"video.js", false}, {"shaka", true}, {"media3", false},
}

func (s *Scenario) hasRealMix() bool { return len(s.Players) == 1 && s.Players[0] == RealMix }

// IsUntried reports whether the viewer with that index has a player that gets no virtual hits.
func (s *Scenario) IsUntried(viewer int) bool {
	if s.replay != nil {
		return s.replay.byViewer[viewer][0].Untried
	} else if s.hasRealMix() {
		return !realMix[viewer%len(realMix)].tried
	}
	return float64(viewer) < s.UntriedShare*float64(s.Viewers)
}

// playerOf takes a number below len(s.Players) that was drawn for the session.
func (s *Scenario) playerOf(viewer, drawn int) string {
	switch {
	case s.hasRealMix():
		return realMix[viewer%len(realMix)].player
	case s.PlayersInTurn:
		return s.Players[viewer%len(s.Players)]
	}
	return s.Players[drawn]
}

// HasRealPlayers reports whether some viewers have more than a plain algorithm.
func (s *Scenario) HasRealPlayers() bool {
	return slices.ContainsFunc(s.Players, func(name string) bool {
		return name == RealMix || slices.Contains(player.RealPlayers(), name)
	})
}
