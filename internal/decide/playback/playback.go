// Package playback is what the edge knows of one viewer: its buffer, its own link, and how its player chooses.
// It goes by requests and responses alone, and by CMCD where there is some. Time is an argument, in seconds.
package playback

import "github.com/nearhit/nearhit/agent"

const (
	// positionSlackSec absorbs rounding between one segment's end and the next's start.
	positionSlackSec = 0.5
	// A player that waits this long between requests has as much buffer as it wants.
	minIdleSec   = 0.3
	maxBufferSec = 600
	// leastGoalSec is the least that any player wants. One that pauses with less is waiting for something else.
	leastGoalSec = 8
)

// A Family is the players that choose their rung alike.
type Family uint8

// The families.
const (
	Unknown Family = iota // such as Apple's devices, TVs, and apps with a user agent of their own
	Web                   // a script in a browser: hls.js, Shaka, dash.js or video.js
	Media3                // Android's player, once called ExoPlayer
)

// A Report is what the player said of itself, by CMCD.
type Report struct {
	HasBuffer      bool
	BufferSec      float64
	ThroughputMbps float64 // 0 if not sent
	Urgent         bool    // it is starting, seeking, playing fast or has run dry
}

// A Request is for one video segment.
type Request struct {
	PositionSec, DurationSec float64
	Kbps, LowestKbps         float64
	Live                     bool
	Family                   Family
	Report                   Report
}

func (r *Request) endSec() float64 { return r.PositionSec + r.DurationSec }

// A Response is how a request was answered.
type Response struct {
	Request    *Request
	ServedKbps float64
	Fetched    bool // it crossed the backhaul
	Complete   bool // false if it was given up, or failed
	SizeBytes  int64
	Seconds    float64 // from the request to the last byte
}

// A Playback is one viewing of one title. The zero value is a new one. It is not safe for concurrent use, and only its
// own methods change its fields.
//
// Without CMCD the buffer is the media delivered less the time passed. Playback is taken to start with the first
// segment, so the estimate errs low for players that wait for more.
type Playback struct {
	PlayheadSec float64 // media time
	Segments    int     // delivered since the start or the last seek
	// GoalSec is the buffer at which the player was first seen to wait, or 0. GoalKbps is the rung that it had then.
	GoalSec, GoalKbps float64

	CeilingKbps float64 // the highest that it has asked for
	// PreviousKbps is what it asked for before its latest request, and LastServedKbps what it last got. Each may be 0.
	PreviousKbps, LastServedKbps float64
	GaveUp                       bool // the last response did not arrive whole

	Link Link

	playing       bool
	bufferedToSec float64 // media time
	doubtedToSec  float64 // the player may have kept its buffer up to here, and so may play on
	clockSec      float64 // when PlayheadSec held
	stallSec      float64 // not yet charged to a segment

	openRequests    int
	lastEndSec      float64
	bufferAtEndSec  float64
	idleSec         float64 // before the latest request
	steadyIdles     int     // in a row
	refillBufferSec float64 // the level at which the player last chose to ask again

	requestedKbps  float64
	lastFetched    bool
	responsiveness responsiveness
	history        history
}

// BufferSec returns the estimated buffer at nowSec.
func (p *Playback) BufferSec(nowSec float64) float64 {
	return max(0, p.bufferedToSec-p.PlayheadSec-max(0, nowSec-p.clockSec))
}

// IsFilling reports whether the last request followed the response before it at once.
func (p *Playback) IsFilling() bool { return p.idleSec < minIdleSec }

// LowerCeiling is for when the higher requests so far turn out not to be what this viewer wants.
func (p *Playback) LowerCeiling(kbps float64) { p.CeilingKbps = min(p.CeilingKbps, kbps) }

// Describe fills in the part of an observation that is about the viewer, but for its link.
func (p *Playback) Describe(obs *agent.Observation, nowSec float64) {
	obs.CeilingKbps = p.CeilingKbps
	obs.LastKbps = p.LastServedKbps
	obs.LastRequestedKbps = p.PreviousKbps
	obs.LastFetched = p.lastFetched
	obs.Segments = p.Segments
	obs.BufferSec = p.BufferSec(nowSec)
	obs.RefillBufferSec = p.refillBufferSec
	obs.IdleSec = p.idleSec
}

// NoteRequest takes in a request. NoteResponse must follow, but several requests may be open at once.
func (p *Playback) NoteRequest(r *Request, nowSec float64) {
	p.idleSec = 0
	if p.playing && p.openRequests == 0 {
		p.idleSec = max(0, nowSec-p.lastEndSec)
	}
	p.followPosition(r, nowSec)
	p.noteIdling(r)
	if r.Report.HasBuffer {
		p.setBuffer(r.Report.BufferSec)
	}
	if p.idleSec >= minIdleSec {
		p.refillBufferSec = p.BufferSec(nowSec)
	}
	if p.steadyIdles > 0 && p.GoalSec == 0 && p.refillBufferSec >= leastGoalSec {
		p.GoalSec, p.GoalKbps = p.refillBufferSec, p.requestedKbps
	}
	p.PreviousKbps = p.requestedKbps
	p.requestedKbps = r.Kbps
	p.CeilingKbps = max(p.CeilingKbps, r.Kbps)
	p.openRequests++
	p.noteRung()
}

// followPosition works out from a request's position whether the player has started, sought, paused or gone back.
// Requests may be pipelined, and may repeat what is buffered, as dash.js does after switching up.
func (p *Playback) followPosition(r *Request, nowSec float64) {
	earliestSec := p.PlayheadSec
	p.advance(nowSec)
	hasPaused := p.idleSec > 2*r.DurationSec+2
	if !hasPaused {
		earliestSec = p.PlayheadSec
	}
	isAhead := r.PositionSec > p.bufferedToSec+float64(p.openRequests)*r.DurationSec+positionSlackSec
	switch {
	case !p.playing && p.openRequests == 0, isAhead, r.endSec() < earliestSec:
		p.restartAt(r.PositionSec)
	case hasPaused:
		// No player lets its buffer run down unasked, so it was not playing all that time.
		keptSec := min(p.bufferAtEndSec, max(p.refillBufferSec, p.bufferAtEndSec-r.DurationSec))
		p.setBuffer(max(p.BufferSec(nowSec), keptSec))
		p.stallSec = 0
	case p.hasDiscarded(r):
		if r.Family != Media3 {
			p.doubtedToSec = p.bufferedToSec // dash.js asks alike, but keeps what it has
		}
		p.bufferedToSec = max(r.PositionSec, p.PlayheadSec)
	}
}

// restartAt is for a start or a seek. The buffer is empty, and the wait is no stall.
func (p *Playback) restartAt(positionSec float64) {
	p.playing = false
	p.PlayheadSec, p.bufferedToSec = positionSec, positionSec
	p.doubtedToSec = 0
	p.stallSec = 0
	p.idleSec = 0
	p.Segments = 0
	p.history.count = 0
}

// hasDiscarded reports whether the player has thrown part of its buffer away, to have it in another rung.
// Media3 does so with the end of its buffer, and Shaka with its last segment.
func (p *Playback) hasDiscarded(r *Request) bool {
	asksAgain := p.openRequests == 0 && r.PositionSec+positionSlackSec < p.bufferedToSec && r.Kbps != p.requestedKbps
	return asksAgain && (r.Family == Media3 || r.endSec()+positionSlackSec > p.bufferedToSec)
}

// advance plays the buffer down to nowSec.
func (p *Playback) advance(nowSec float64) {
	if nowSec <= p.clockSec {
		return
	}
	if p.playing {
		elapsedSec := nowSec - p.clockSec
		playedSec := min(elapsedSec, max(p.bufferedToSec, p.doubtedToSec)-p.PlayheadSec)
		p.PlayheadSec += playedSec
		p.stallSec += elapsedSec - playedSec
	}
	p.clockSec = nowSec
}

// noteIdling corrects an estimate that is too low, as when the start of the playback was not seen. A player that keeps
// waiting by itself has all the buffer that it wants, unless it waits for a live segment or a new rung's playlist.
func (p *Playback) noteIdling(r *Request) {
	p.steadyIdles++
	if r.Live || p.idleSec < max(minIdleSec, r.DurationSec/4) || r.Kbps != p.requestedKbps {
		p.steadyIdles = 0
	}
	if p.steadyIdles >= 2 && p.BufferSec(p.clockSec) < leastGoalSec {
		p.setBuffer(max(p.GoalSec, leastGoalSec+1))
		p.stallSec = 0
	}
}

func (p *Playback) setBuffer(sec float64) {
	p.PlayheadSec = p.bufferedToSec - min(max(sec, 0), maxBufferSec)
}

// NoteResponse records that the viewer had the last byte at nowSec, or gave up then. It returns the stall before that.
func (p *Playback) NoteResponse(r *Response, nowSec float64) (stallSec float64) {
	p.advance(nowSec)
	p.openRequests = max(0, p.openRequests-1)
	p.GaveUp = !r.Complete
	if r.Complete {
		p.noteReason(r, nowSec)
		p.extendBuffer(r.Request)
		p.history.note(r)
		p.LastServedKbps = r.ServedKbps
		p.lastFetched = r.Fetched
	}
	p.lastEndSec = max(p.lastEndSec, nowSec)
	p.bufferAtEndSec = p.BufferSec(nowSec)
	stallSec = p.stallSec
	p.stallSec = 0
	return stallSec
}

// extendBuffer adds nothing for a response from before a seek, which lands outside the buffer.
func (p *Playback) extendBuffer(r *Request) {
	reachSec := p.bufferedToSec + float64(p.openRequests+1)*r.DurationSec + positionSlackSec
	if r.endSec() > p.bufferedToSec && r.endSec() <= reachSec {
		p.bufferedToSec = r.endSec()
		p.PlayheadSec = max(p.PlayheadSec, p.bufferedToSec-maxBufferSec)
		p.playing = true
		p.Segments++
	}
}
