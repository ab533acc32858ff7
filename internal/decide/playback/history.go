package playback

import "math"

// A history remembers a viewer's last segments, in a ring.
type history struct {
	segments [32]struct{ endSec, askedKbps, servedKbps float32 }
	count    int
}

func (h *history) note(r *Response) {
	segment := &h.segments[h.count%len(h.segments)]
	segment.endSec = float32(r.Request.endSec())
	segment.askedKbps = float32(r.Request.Kbps)
	segment.servedKbps = float32(r.ServedKbps)
	h.count++
}

// HeldKbps returns what the viewer was sent for a segment that it now asks more of, or 0.
func (p *Playback) HeldKbps(r *Request) float64 {
	h := &p.history
	for i := h.count - 1; i >= max(0, h.count-len(h.segments)) && !r.Live; i-- {
		segment := &h.segments[i%len(h.segments)]
		if math.Abs(float64(segment.endSec)-r.endSec()) >= r.DurationSec/2 {
			continue
		}
		if float32(r.Kbps) > segment.askedKbps {
			return float64(segment.servedKbps)
		}
		break
	}
	return 0
}

// HasAsked reports whether it has lately had a segment after fromSec that it asked for in that rung.
func (p *Playback) HasAsked(kbps, fromSec float64) bool {
	h := &p.history
	for _, segment := range h.segments[:min(h.count, len(h.segments))] {
		if segment.askedKbps == float32(kbps) && float64(segment.endSec) > fromSec {
			return true
		}
	}
	return false
}
