package cachepolicy

const (
	maxTitles    = 1 << 14
	maxPlayheads = 32 // a title with more viewers is worth keeping whole anyway
	// A viewer that has asked for nothing in this long is taken to have left.
	playheadTimeoutSec = 60
)

// An audience is who watches one title.
type audience struct {
	sessions  fading
	playheads []playhead
}

type playhead struct {
	viewer      uint64
	positionSec float64
	seenSec     float64
}

// Watch records that a viewer asked for the segment at place. Viewer ids are not
// zero. first says that this begins a session.
func (l *Ledger) Watch(viewer uint64, place Place, first bool, nowSec float64) {
	l.note(event{viewer: viewer, place: place, first: first, atSec: nowSec})
}

// WatchHit is Watch and a full Credit of the object that was served, in one step.
func (l *Ledger) WatchHit(viewer uint64, place Place, first bool, served Key, nowSec float64) {
	l.note(event{
		viewer:      viewer,
		place:       place,
		first:       first,
		credits:     true,
		key:         served,
		probability: 1,
		served:      true,
		atSec:       nowSec,
	})
}

func (l *Ledger) watch(viewer uint64, place Place, first bool, nowSec float64) {
	if place.Title == 0 {
		return
	}
	l.start(nowSec)
	a := l.audiences[place.Title]
	if a == nil {
		l.makeRoomForTitle()
		a = &audience{}
		l.audiences[place.Title] = a
	}
	sessions := 0.0
	if first {
		sessions = 1
	}
	if first || nowSec-a.sessions.atSec > playheadTimeoutSec {
		a.sessions.add(sessions, nowSec)
	}
	a.move(playhead{viewer, place.PositionSec, nowSec})
	l.published.noteChange(place.Title)
}

func (a *audience) move(to playhead) {
	for i := 0; i < len(a.playheads); i++ {
		switch p := &a.playheads[i]; {
		case p.viewer == to.viewer:
			*p = to
			return
		case to.seenSec-p.seenSec > playheadTimeoutSec:
			*p = a.playheads[len(a.playheads)-1]
			a.playheads = a.playheads[:len(a.playheads)-1]
			i--
		}
	}
	if len(a.playheads) < maxPlayheads {
		a.playheads = append(a.playheads, to)
	}
}

// makeRoomForTitle forgets the longest unwatched of a few titles.
func (l *Ledger) makeRoomForTitle() {
	if len(l.audiences) < maxTitles {
		return
	}
	var oldest uint64
	seen := 0
	for title, a := range l.audiences {
		if oldest == 0 || a.sessions.atSec < l.audiences[oldest].sessions.atSec {
			oldest = title
		}
		seen++
		if seen == sampleSize {
			break
		}
	}
	delete(l.audiences, oldest)
	l.published.noteChange(oldest)
}

func (a *audience) reuse(place Place, except uint64, horizonSec, windowSec, nowSec float64) float64 {
	return a.followers(place, except, horizonSec, nowSec) + a.newcomers(place, horizonSec, windowSec, nowSec)
}

// followers counts the viewers who have yet to reach place. One who is d seconds
// away counts 1 ÷ (1 + d ÷ horizon)².
func (a *audience) followers(place Place, except uint64, horizonSec, nowSec float64) float64 {
	count := 0.0
	for _, p := range a.playheads {
		if p.positionSec < place.PositionSec && p.viewer != except && nowSec-p.seenSec <= playheadTimeoutSec {
			nearness := horizonSec / (horizonSec + place.PositionSec - p.positionSec)
			count += nearness * nearness
		}
	}
	return count
}

// newcomers integrates the same discount over the viewers who have yet to start.
func (a *audience) newcomers(place Place, horizonSec, windowSec, nowSec float64) float64 {
	sessionsPerSec := a.sessions.value / windowSec
	if nowSec-a.sessions.atSec > 2*playheadTimeoutSec { // else it has hardly aged
		sessionsPerSec = a.sessions.at(nowSec) / windowSec
	}
	if place.Live {
		// They join a little behind the edge, so only what someone just watched matters.
		const joinWindowSec = 30
		behindSec := float64(halfLifeSec)
		for _, p := range a.playheads {
			behindSec = min(behindSec, max(0, p.positionSec-place.PositionSec))
		}
		return sessionsPerSec * joinWindowSec * joinWindowSec / (joinWindowSec + behindSec)
	}
	return sessionsPerSec * horizonSec * horizonSec / (horizonSec + max(0, place.PositionSec))
}
