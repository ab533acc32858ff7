// Package player models a video player: its buffer, its choice of bitrate and
// its score. The simulator and the test bed drive the same model.
//
// There are two sorts. The plain algorithms of the papers ask for each segment once, and have the buffer that a
// scenario sets. The models of real players have their own buffers, give requests up, and may ask again for what they
// hold.
package player

import (
	"cmp"
	"math"

	"github.com/nearhit/nearhit/internal/decide/playback"
)

// Config describes a player and what it plays.
type Config struct {
	Algorithm  string // one of Algorithms or RealPlayers
	LadderKbps []float64
	SegmentSec float64
	Scoring    *Scoring // nil for the usual one

	// Only the plain algorithms have these two.
	StartBufferSec, MaxBufferSec float64

	// Only real players know the rest. PeakRatio is a rung's declared bitrate over its mean, or 0 for 1.
	PeakRatio, AudioKbps, TitleSec float64
	BrowserKbps                    float64 // the link's rate as a browser reports it
}

// A Player is one playback. It asks for one segment at a time.
type Player struct {
	Config
	// PinnedKbps, if above 0, is a quality chosen by hand. The player asks for the highest rung not above it.
	PinnedKbps float64
	// Unlisted has a bit for each rung that its manifest leaves out.
	Unlisted uint64
	// LimitKbps is the last limit that it was sent by CMSD, or 0.
	LimitKbps float64

	playing    bool
	bufferSec  float64
	clockSec   float64
	stallSec   float64
	startSec   float64
	requestSec float64

	recentMbps  [5]float64 // a ring
	fast, slow  average
	segments    int
	lastRung    int     // as requested; the player does not know what it was served
	lastKbps    float64 // as served
	lastQuality float64
	usingBuffer bool // dash.js has moved from its throughput rule to BOLA

	logic            logic // nil for a plain algorithm
	retries          bool  // it has given its last request up
	held             []heldSegment
	cursor, buffered int // of held: the one to ask for, and how many are in the buffer or have been played
}

// New returns a player whose viewer pressed play at nowSec.
func New(config Config, nowSec float64) *Player {
	p := &Player{Config: config, clockSec: nowSec, startSec: nowSec}
	p.Scoring = cmp.Or(p.Scoring, usualScoring)
	if k, ok := kinds[config.Algorithm]; ok {
		p.logic, p.StartBufferSec = k.start(p), 0
	}
	return p
}

func (p *Player) advance(nowSec float64) {
	if p.playing {
		p.bufferSec -= nowSec - p.clockSec
		if p.bufferSec < 0 {
			p.stallSec -= p.bufferSec
			p.bufferSec = 0
		}
	}
	p.clockSec = nowSec
}

// BufferSec returns the buffer at the last request or arrival.
func (p *Player) BufferSec() float64 { return p.bufferSec }

// WaitSec returns how long after the last arrival there is room for another segment.
func (p *Player) WaitSec() float64 {
	switch {
	case !p.playing, p.cursor < p.buffered:
		return 0
	case p.logic != nil:
		return max(0, p.bufferSec-p.logic.goalSec(p))
	}
	return max(0, p.bufferSec+p.SegmentSec-p.MaxBufferSec)
}

// Request returns the rung that the player asks for at nowSec.
func (p *Player) Request(nowSec float64) int {
	p.advance(nowSec)
	p.requestSec = nowSec
	switch {
	case p.PinnedKbps > 0:
		p.lastRung = p.highestWithin(p.PinnedKbps/1e3 + 1e-9)
	case p.retries:
		p.retries = false
	case p.logic != nil:
		p.lastRung = p.logic.choose(p)
	case p.segments > 0:
		p.lastRung = algorithms[p.Algorithm](p)
	}
	return p.lastRung
}

// Seek empties the buffer. The wait until it plays again is a start-up, and no stall.
func (p *Player) Seek(nowSec float64) {
	p.playing = false
	p.bufferSec = 0
	p.startSec = nowSec
	p.held = p.held[:0]
	p.cursor = 0
	p.buffered = 0
}

// A Timing is what only real players mind of a download.
type Timing struct {
	FirstByteSec float64 // after the request
	AudioLateSec float64 // for how long the whole segment has waited for its audio
}

// Arrived takes in the requested segment, served at servedRung, and scores it.
func (p *Player) Arrived(segment, servedRung int, sizeBytes int64, t Timing, nowSec float64) Score {
	p.advance(nowSec)
	seconds := max(nowSec-t.AudioLateSec-p.requestSec, 1e-6)
	mbps := float64(sizeBytes) * 8 / 1e6 / seconds
	p.recentMbps[p.segments%len(p.recentMbps)] = mbps
	if p.Algorithm == "dashjs" {
		p.fast.add(mbps, seconds/3)
		p.slow.add(mbps, seconds/8)
	}
	p.segments++
	shownSec, quality := 0.0, p.qualityOf(segment, servedRung)
	if p.logic != nil {
		p.logic.measure(p, Progress{float64(sizeBytes), float64(sizeBytes), t.FirstByteSec, seconds})
		if p.Repeats() > 0 {
			return p.replace(servedRung, quality)
		}
		p.held = append(p.held, heldSegment{p.lastRung, servedRung, quality})
		p.cursor = len(p.held)
		p.buffered = len(p.held)
		shownSec = nowSec + p.bufferSec
	}
	p.bufferSec += p.SegmentSec

	kbps := p.LadderKbps[servedRung]
	s := Score{Kbps: kbps, SizeBytes: sizeBytes, Quality: quality, StallSec: p.stallSec, ShownSec: shownSec}
	if p.lastKbps > 0 {
		s.Variation = math.Abs(quality - p.lastQuality)
	}
	s.QoE = p.Scoring.qoe(&s)
	if !p.playing && p.bufferSec >= min(p.StartBufferSec, p.MaxBufferSec-p.SegmentSec)-1e-9 {
		p.playing, s.StartupSec = true, nowSec-p.startSec
	}
	p.lastKbps = kbps
	p.lastQuality = quality
	p.stallSec = 0
	return s
}

// Report returns what the player would send as CMCD, rounded as CMCD is.
func (p *Player) Report() playback.Report {
	return playback.Report{
		HasBuffer:      true,
		BufferSec:      math.Round(p.bufferSec*10) / 10,
		ThroughputMbps: math.Round(p.harmonicMbps()*10) / 10,
	}
}

func (p *Player) harmonicMbps() float64 {
	n := min(p.segments, len(p.recentMbps))
	if n == 0 {
		return 0
	}
	inverses := 0.0
	for _, mbps := range p.recentMbps[:n] {
		inverses += 1 / mbps
	}
	return float64(n) / inverses
}

// average is an exponentially weighted mean, corrected for starting at zero.
type average struct{ sum, weight float64 }

func (a *average) add(value, halfLives float64) {
	keep := math.Exp2(-halfLives)
	a.sum, a.weight = a.sum*keep+value*(1-keep), a.weight*keep+1-keep
}

func (a average) value() float64 { return a.sum / a.weight }
