package player

import (
	"maps"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/playback"
)

// A logic is the part of a real player that decides. Each follows its player's source, with the default settings.
type logic interface {
	// choose returns the rung of the next request, and may have the player go back for what it holds.
	choose(p *Player) int
	// measure takes in a download that has ended whole.
	measure(p *Player, d Progress)
	// watch looks at a download under way. To give it up, it returns a verdict and the rung to ask for instead.
	watch(p *Player, d Progress) (Verdict, int)
	// goalSec is the buffer below which it asks for more.
	goalSec(p *Player) float64
}

type kind struct {
	family playback.Family // as the edge would know it by its user agent
	start  func(p *Player) logic
}

var kinds = map[string]kind{
	"media3":            {playback.Media3, func(*Player) logic { return &media3{} }},
	"hls.js":            {playback.Web, func(*Player) logic { return &hlsJS{resetKbps: 500} }},
	"shaka":             {playback.Web, newShaka},
	"dash.js":           {playback.Web, func(*Player) logic { return &dashJS{} }},
	"video.js":          {playback.Web, func(*Player) logic { return &videoJS{kbps: 4194} }},
	"video.js-chromium": {playback.Web, func(p *Player) logic { return &videoJS{kbps: p.BrowserKbps, fixed: true} }},
	"apple-guess":       {playback.Unknown, func(*Player) logic { return &appleGuess{} }},
}

// RealPlayers returns the names of the models of real players.
func RealPlayers() []string { return slices.Sorted(maps.Keys(kinds)) }

// Family returns what an edge would take the player for. The plain algorithms stand for scripts in a browser.
func (p *Player) Family() playback.Family {
	if k, ok := kinds[p.Algorithm]; ok {
		return k.family
	}
	return playback.Web
}

// A Progress is how far a download has got. Times are since its request.
type Progress struct {
	ReceivedBytes, SizeBytes float64
	FirstByteSec, Sec        float64
}

func (d Progress) flowSec() float64 { return max(d.Sec-d.FirstByteSec, 1e-3) }

// kbps counts the wait for the first byte, and flowKbps does not.
func (d Progress) kbps() float64     { return d.ReceivedBytes / 125 / max(d.Sec, 1e-3) }
func (d Progress) flowKbps() float64 { return d.ReceivedBytes / 125 / d.flowSec() }

func (d Progress) leftKbit() float64 { return (d.SizeBytes - d.ReceivedBytes) / 125 }

// silentFor reports whether nothing has come for that long.
func (d Progress) silentFor(sec float64) bool { return d.ReceivedBytes == 0 && d.Sec > sec }

// A Verdict is what a player makes of a download under way.
type Verdict uint8

// The verdicts.
const (
	GoesOn Verdict = iota
	Abandons
	TimesOut
)

// WatchSec is how often a real player looks at a download.
const WatchSec = 0.25

// IsReal reports false for a plain algorithm.
func (p *Player) IsReal() bool { return p.logic != nil }

// Watches reports whether the player may give a download up.
func (p *Player) Watches() bool { return p.logic != nil && p.PinnedKbps == 0 }

// Watch shows the player its download at nowSec. Unless that goes on, the next request is for the same segment.
func (p *Player) Watch(d Progress, nowSec float64) Verdict {
	p.advance(nowSec)
	verdict, rung := p.logic.watch(p, d)
	if verdict != GoesOn {
		p.lastRung, p.retries = rung, true
	}
	return verdict
}

// peakKbps is a rung's bitrate as the manifest declares it, without audio.
func (p *Player) peakKbps(rung int) float64 { return p.LadderKbps[rung] * max(1, p.PeakRatio) }

// variantKbps includes the audio, as an HLS playlist does.
func (p *Player) variantKbps(rung int) float64 { return p.peakKbps(rung) + p.AudioKbps }

// highest returns the highest listed rung that fits, or else the lowest.
func (p *Player) highest(fits func(rung int) bool) int {
	rung := len(p.LadderKbps) - 1
	for rung > 0 && (!p.lists(rung) || !fits(rung)) {
		rung--
	}
	return rung
}

// twoMeans is the estimate of most web players: the lower of a quick and a slow mean, weighted by download time.
type twoMeans struct{ quick, slow average }

func (m *twoMeans) add(kbps, sec, quickHalfLifeSec, slowHalfLifeSec float64) {
	m.quick.add(kbps, sec/quickHalfLifeSec)
	m.slow.add(kbps, sec/slowHalfLifeSec)
}

func (m *twoMeans) or(defaultKbps float64) float64 {
	if m.quick.weight == 0 {
		return defaultKbps
	}
	return min(m.quick.value(), m.slow.value())
}
