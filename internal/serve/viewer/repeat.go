package viewer

// This file tells a player that asks again for what it has, often on a new connection, from a newcomer.

// repeats reports whether a request is for another rung of a segment that the playback may have in its buffer.
func (t *trail) repeats(a *Ask) bool {
	const deepestSec = 60
	return a.Kbps != t.lastKbps && !a.Live && a.Line != nil && a.At.Sub(t.seenAt) < activeFor &&
		a.PositionSec < t.lastSec+a.DurationSec/2 && a.PositionSec > t.lastSec-deepestSec
}

// isComplete reports whether all who have loaded the manifest have begun to play, so that no newcomer is expected.
func (h *Household) isComplete() bool {
	listing, _ := h.client.latest(func(l *Listing) bool { return l.audience == h.audience })
	return listing.loads > 0 && h.begun >= listing.loads
}

// repeater returns the playback that is likeliest to be asking again on a new connection, or nil. A player closes its connection to give a request up.
func (h *Household) repeater(a *Ask) (likeliest *trail) {
	mostSigns := 0
	for i := range h.trails {
		t := &h.trails[i]
		if !t.repeats(a) {
			continue
		}
		signs, all := 0, []bool{h.isComplete(), a.isAt(t.lastSec), !t.last().isOpen()}
		for _, holds := range all {
			if holds {
				signs++
			}
		}
		if atStart := a.PositionSec == 0; signs > mostSigns && (!atStart || signs == len(all)) { // at the start, a newcomer asks for just the same
			likeliest, mostSigns = t, signs
		}
	}
	return likeliest
}
