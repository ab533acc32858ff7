// Package levers carries out a choice for a player that cannot simply be sent another rung. It paces responses, so that
// the player's own estimate of its link lands on the wanted rung, and says which rungs a manifest has to list.
// It has no opinion on which rung is wanted.
package levers

import (
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// A Pace says how a response is sent. The zero value leaves it alone.
type Pace struct {
	// TargetKbps is the rung that the player should ask for next, and AboveKbps the one above that.
	TargetKbps float64 `json:"target_kbps"`
	AboveKbps  float64 `json:"above_kbps"`
	// PaceMbps is the rate to send at, unless that would take longer than MaxSec. Both are 0 if it must not be paced.
	PaceMbps float64 `json:"pace_mbps"`
	MaxSec   float64 `json:"max_s"`
	// WaitSec passes before the response's header is sent. It uses up buffer, and is not in the player's estimate.
	WaitSec float64 `json:"wait_s,omitempty"`
}

// HoldSec returns how long after its request a response of that size should end at the earliest.
func (p Pace) HoldSec(sizeBytes int64) float64 {
	if p.PaceMbps == 0 {
		return p.WaitSec
	}
	return p.WaitSec + min(float64(sizeBytes)*8/1e6/p.PaceMbps, p.MaxSec)
}

// A Rung is a rendition's bitrate as the manifest declares it, and its mean.
type Rung struct{ Kbps, MeanKbps float64 }

// A Situation is a request that is about to be answered.
type Situation struct {
	Playback *playback.Playback
	Request  *playback.Request
	Asked    Rung
	// AudioKbps is what players add to a rung's bitrate, for a track that the manifest declares apart.
	AudioKbps float64
	// StartsAtOnce says that the player is known to play from its first segment. Others may wait for more.
	StartsAtOnce bool
	// OpensOnAHit says that this is a cached first segment, behind a far origin. Left alone, the player would take its
	// speed for the link's, ask for its top rung with one segment in its buffer, and stall.
	OpensOnAHit bool
	NowSec      float64
}

func (s *Situation) bufferSec() float64 { return s.Playback.BufferSec(s.NowSec) }

// IsHoarding reports whether the buffer is beyond what any player but hls.js holds.
func (s *Situation) IsHoarding() bool {
	const othersHoldSec = 60
	return s.Request.Family == playback.Web && s.bufferSec() > othersHoldSec+s.Request.DurationSec
}

// leastKbps is the lowest pace that keeps hls.js on a rung, once it has a deep buffer. It stays within 95% of that.
func (s *Situation) leastKbps(r Rung) float64 {
	if r.Kbps == s.Request.LowestKbps {
		return r.MeanKbps
	}
	return 1.08 * (r.MeanKbps + s.AudioKbps)
}

// MayLimit reports whether a player that CMSD keeps to some rungs surely has one of them left. Shaka avoids a rendition
// for 30 s after dropping frames in it, and stops for good if a limit leaves it no other.
func (s *Situation) MayLimit(allowedKbps []float64) bool {
	const avoidedSec = 35
	playheadSec := s.Request.PositionSec - s.bufferSec()
	for _, kbps := range allowedKbps {
		if kbps != s.Request.Kbps && !s.Playback.HasAsked(kbps, playheadSec-avoidedSec) {
			return true
		}
	}
	return families[s.Request.Family].ignoresCMSD
}
