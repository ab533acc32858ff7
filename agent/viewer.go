package agent

import "math"

const (
	// positionSlackSec absorbs rounding between one segment's end and the next's start.
	positionSlackSec = 0.5
	// A player that waits this long between requests has as much buffer as it wants.
	minIdleSec   = 0.3
	maxBufferSec = 600
	// leastGoalSec is the least that any player wants. One that pauses with less is waiting for something else.
	leastGoalSec = 8
	// A shorter response times the round trip, not the link.
	minTimedBytes = 4 << 10
)

// A Viewer is what the edge knows of one playback. The zero value is a new
// viewer. It is not safe for concurrent use.
//
// Without CMCD the buffer is the media delivered less the time passed. Playback
// is taken to start with the first segment, so the estimate errs low for players
// that wait for more.
type Viewer struct {
	id uint64

	playing       bool
	playheadSec   float64 // media time
	bufferedToSec float64 // media time
	doubtedToSec  float64 // the player may have kept its buffer up to here, and so may play on
	clockSec      float64 // when playheadSec held
	stallSec      float64 // not yet charged to a segment
	segments      int     // delivered since the start or the last seek

	openTurns       int
	lastEndSec      float64
	bufferAtEndSec  float64
	idleSec         float64 // before the current request
	steadyIdles     int     // in a row
	refillBufferSec float64 // the level at which the player last chose to ask again

	lastKbps, lastRequestedKbps float64
	ceilingKbps                 float64 // the highest that it has asked for
	lastFetched                 bool
	gaveUp                      bool // the last response did not arrive whole
	rates                       rates
	responsiveness              responsiveness
	steered                     steered
	sent                        sent
}

// BufferSec returns the estimated buffer at nowSec.
func (v *Viewer) BufferSec(nowSec float64) float64 {
	return max(0, v.bufferedToSec-v.playheadSec-max(0, nowSec-v.clockSec))
}

// ThroughputMbps returns the harmonic mean of the last five measured deliveries,
// or 0 before the first.
func (v *Viewer) ThroughputMbps() float64 { return v.rates.recentMbps() }

// LinkMbps returns the estimate of the viewer's own link, or 0 before the first measured delivery.
func (v *Viewer) LinkMbps() float64 {
	if v.rates.count == 0 {
		return 0
	}
	return math.Exp(v.rates.logAccess)
}

// HasShownLink reports whether a delivery has run at the pace of the viewer's own link. Until then, LinkMbps may be far too low.
func (v *Viewer) HasShownLink() bool { return v.rates.everTimedLink }

// Filling reports whether the last request followed the response before it at once.
func (v *Viewer) Filling() bool { return v.idleSec < minIdleSec }

// LowerCeiling is for when some of the requests so far turn out to have been another viewer's. kbps is the highest that was surely this one's.
func (v *Viewer) LowerCeiling(kbps float64) { v.ceilingKbps = min(v.ceilingKbps, kbps) }

// advance plays the buffer down to nowSec.
func (v *Viewer) advance(nowSec float64) {
	if nowSec <= v.clockSec {
		return
	}
	if v.playing {
		elapsedSec := nowSec - v.clockSec
		playedSec := min(elapsedSec, max(v.bufferedToSec, v.doubtedToSec)-v.playheadSec)
		v.playheadSec += playedSec
		v.stallSec += elapsedSec - playedSec
	}
	v.clockSec = nowSec
}

func (v *Viewer) noteRequest(req *Request, nowSec float64) {
	v.idleSec = 0
	if v.playing && v.openTurns == 0 {
		v.idleSec = max(0, nowSec-v.lastEndSec)
	}
	playheadBeforeIdleSec := v.playheadSec
	v.advance(nowSec)
	positionSec := req.Place.PositionSec
	// Requests may be pipelined, and may repeat what is buffered: dash.js does so after switching up.
	ahead := positionSec > v.bufferedToSec+float64(v.openTurns)*req.DurationSec+positionSlackSec
	paused := v.idleSec > 2*req.DurationSec+2
	earliestSec := v.playheadSec
	if paused {
		earliestSec = playheadBeforeIdleSec
	}
	switch {
	case !v.playing && v.openTurns == 0, ahead, positionSec+req.DurationSec < earliestSec:
		// A start or a seek: the buffer is empty, and the wait is no stall.
		v.playing, v.playheadSec, v.bufferedToSec, v.doubtedToSec = false, positionSec, positionSec, 0
		v.segments, v.stallSec, v.idleSec, v.sent.count = 0, 0, 0, 0
	case paused:
		// No player lets its buffer run down unasked, so it was not playing all that time.
		v.setBuffer(max(v.BufferSec(nowSec), min(v.bufferAtEndSec, max(v.refillBufferSec, v.bufferAtEndSec-req.DurationSec))))
		v.stallSec = 0
	case v.openTurns == 0 && positionSec+positionSlackSec < v.bufferedToSec && req.Ladder[req.Requested].Kbps != v.lastRequestedKbps &&
		(req.Bounds.Family == Media3 || positionSec+req.DurationSec+positionSlackSec > v.bufferedToSec):
		// It has thrown the rest away, as Media3 does with the end of its buffer, and Shaka with its last segment. dash.js asks alike, but keeps it.
		if req.Bounds.Family != Media3 {
			v.doubtedToSec = v.bufferedToSec
		}
		v.bufferedToSec = max(positionSec, v.playheadSec)
	}
	v.noteIdling(req)
	if req.Report.HasBuffer {
		v.setBuffer(req.Report.BufferSec)
	}
	if v.idleSec >= minIdleSec {
		v.refillBufferSec = v.BufferSec(nowSec)
	}
	if v.steadyIdles > 0 && v.steered.goalSec == 0 && v.refillBufferSec >= leastGoalSec {
		v.steered.goalSec, v.steered.goalKbps = v.refillBufferSec, v.lastRequestedKbps
	}
	v.ceilingKbps = max(v.ceilingKbps, req.Ladder[req.Requested].Kbps)
	v.openTurns++
}

// noteIdling corrects an estimate that is too low, as when the start of the playback was not seen. A player that keeps waiting
// by itself has all the buffer that it wants. It may instead be waiting for a live segment, or for a new rung's playlist.
func (v *Viewer) noteIdling(req *Request) {
	v.steadyIdles++
	if req.Place.Live || v.idleSec < max(minIdleSec, req.DurationSec/4) || req.Ladder[req.Requested].Kbps != v.lastRequestedKbps {
		v.steadyIdles = 0
	}
	if v.steadyIdles >= 2 && v.BufferSec(v.clockSec) < leastGoalSec {
		v.setBuffer(max(v.steered.goalSec, leastGoalSec+1))
		v.stallSec = 0
	}
}

func (v *Viewer) setBuffer(sec float64) {
	v.playheadSec = v.bufferedToSec - min(max(sec, 0), maxBufferSec)
}

// noteDelivery returns the stall that the segment caused.
func (v *Viewer) noteDelivery(turn *Turn, complete bool, nowSec float64) (stallSec float64) {
	v.advance(nowSec)
	v.openTurns = max(0, v.openTurns-1)
	// A response from before a seek lands outside the buffer and adds nothing.
	inReach := turn.endPositionSec <= v.bufferedToSec+float64(v.openTurns+1)*turn.segmentSec+positionSlackSec
	if complete && inReach && turn.endPositionSec > v.bufferedToSec {
		v.bufferedToSec = turn.endPositionSec
		v.playheadSec = max(v.playheadSec, v.bufferedToSec-maxBufferSec)
		v.playing = true
		v.segments++
	}
	v.gaveUp = !complete
	if complete {
		v.sent.note(turn)
	}
	v.lastEndSec, v.bufferAtEndSec = max(v.lastEndSec, nowSec), v.BufferSec(nowSec)
	stallSec, v.stallSec = v.stallSec, 0
	return stallSec
}
