package viewer

// This file tells a player that asks again for what it has, often on a new connection, from a newcomer.

// repeats reports whether a request is for another rung of a segment that the playback may have in its buffer.
func (t *progress) repeats(a *Ask) bool {
	const deepestSec = 60
	return a.Kbps != t.lastKbps && !a.Live && a.Line != nil && a.At.Sub(t.seenAt) < activeFor &&
		a.PositionSec < t.lastSec+a.DurationSec/2 && a.PositionSec > t.lastSec-deepestSec
}

// isComplete reports whether all who have loaded the manifest have begun to play, so that no newcomer is expected.
func (h *Cohort) isComplete() bool {
	loads := h.loads()
	return loads > 0 && h.begun >= loads
}

// loads returns how often the client has loaded the title's manifest.
func (h *Cohort) loads() int {
	listing, _ := h.client.latest(func(l *Listing) bool { return l.audience == h.audience })
	return listing.loads
}

// repeater returns the playback that is likeliest to be asking again on a new connection, or nil. A player closes its
// connection to give a request up, but its next request may arrive first.
func (h *Cohort) repeater(a *Ask) (likeliest *progress) {
	mostSigns := 0
	for i := range h.playbacks {
		t := &h.playbacks[i]
		if !t.repeats(a) {
			continue
		}
		signs := 0
		noNewcomer := h.isComplete()
		isLast := a.isAt(t.lastSec)
		for _, holds := range []bool{noNewcomer, isLast, !t.last().isOpen()} {
			if holds {
				signs++
			}
		}
		// at the start, a newcomer asks for just the same
		if signs > mostSigns && (a.PositionSec > 0 || (noNewcomer && isLast)) {
			likeliest, mostSigns = t, signs
		}
	}
	return likeliest
}
