package viewer

import (
	"math"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/serve/front"
)

const (
	maxPlaybacks = 256 // of one cohort; past it, the one unseen for longest is forgotten
	maxUses      = 6   // connections of one playback, as many as a browser opens
	// activeFor is how long after its last request a playback counts as going on, and keptFor how long a paused one is
	// known.
	activeFor, keptFor = 30 * time.Second, 30 * time.Minute
)

// A Cohort is all who watch one title from one address with one user agent. It tells their playbacks apart.
//
// A connection belongs to one device, and a player asks for one segment after another. So a request is of the playback
// that owns its connection, or else of one that has got exactly that far. The second can be wrong; such a connection is
// a guest until the playback's older ones have shown that they take turns with it, and is split off if they repeat its
// segment.
type Cohort struct {
	client   *Client
	audience uint64
	id       string

	substituted, unstorable atomic.Bool

	mu        sync.Mutex
	playbacks []progress
	owners    map[front.Line]*Viewer
	begun     int
	unloaded  int      // of those, the ones that began before any manifest was seen, as after a restart
	answers   []Answer // oldest first
}

// progress is how far one playback has got.
type progress struct {
	// givenUp carried a request that was replaced. Once it has closed, the player is known to do that.
	givenUp          front.Line
	lastSec, nextSec float64 // the start and the end of the segment last asked for
	lastKbps         float64
	highestKbps      float64
	seenAt           time.Time
	viewer           *Viewer
	uses             []connUse // the one last used is last
}

// A connUse is what one of a playback's connections has asked for.
type connUse struct {
	line        front.Line
	nextSec     float64
	highestKbps float64 // that is surely this viewer's own
	guest       bool
}

// An Ask is a request for a whole segment.
type Ask struct {
	Line                     front.Line // nil behind a proxy, whose connections carry anyone's requests
	PositionSec, DurationSec float64
	Kbps                     float64
	Live                     bool
	At                       time.Time
	// Continues, which Follow sets, says that it follows its connection's last request, or replaces an earlier one.
	Continues bool
}

func (a *Ask) isAt(sec float64) bool { return math.Abs(a.PositionSec-sec) < a.DurationSec/2 }

func (t *progress) last() *connUse { return &t.uses[len(t.uses)-1] }

// stepsDown reports whether a request could replace the last one, which has not arrived, with a lower rung.
func (t *progress) stepsDown(a *Ask) bool {
	return a.PositionSec > 0 && !a.Live && a.isAt(t.lastSec) && a.Kbps < t.highestKbps && t.viewer.unfinished.Load()
}

func (m *connUse) isOpen() bool { return m.line != nil && m.line.IsOpen() }

// Follow returns the playback that a request is of. unclear says that its earlier requests may have been another
// viewer's.
func (h *Cohort) Follow(a *Ask) (v *Viewer, unclear bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var t *progress
	if h.client.key.session != 0 && len(h.playbacks) > 0 { // CMCD names the one playback
		t = &h.playbacks[0]
	} else if t = h.onKnownLine(a); t == nil {
		t, unclear = h.onNewLine(a)
	}
	m := t.last()
	if t.stepsDown(a) && len(t.uses) > 1 && (t.givenUp == nil || t.givenUp.IsOpen()) {
		t.givenUp = t.uses[len(t.uses)-2].line
	}
	a.Continues = a.PositionSec > 0 && !a.Live &&
		(a.isAt(m.nextSec) || (a.isAt(t.lastSec) && t.viewer.unfinished.Load()) || t.repeats(a))
	t.lastKbps = a.Kbps
	t.lastSec = a.PositionSec
	t.nextSec = a.PositionSec + a.DurationSec
	t.seenAt = a.At
	t.highestKbps = max(t.highestKbps, a.Kbps)
	m.nextSec, m.highestKbps = t.nextSec, max(m.highestKbps, a.Kbps)
	t.viewer.unfinished.Store(true)
	return t.viewer, unclear || m.highestKbps < t.highestKbps
}

// Anyone returns a playback for a request that does not show whose it is, and moves none on.
func (h *Cohort) Anyone(a *Ask) *Viewer {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.playbacks) == 0 {
		t := h.begin(a, connUse{})
		t.nextSec = a.PositionSec
	}
	return h.playbacks[len(h.playbacks)-1].viewer
}

// onKnownLine returns the progress of the playback that the request continues on its connection, or nil. That
// connection is then the last of its uses.
func (h *Cohort) onKnownLine(a *Ask) *progress {
	owner := h.owners[a.Line]
	if owner == nil {
		return nil
	}
	t := h.progressOf(owner)
	i := slices.IndexFunc(t.uses, func(m connUse) bool { return m.line == a.Line })
	own, last := t.uses[i], t.last()
	switch {
	case a.isAt(t.nextSec):
		if last.line != own.line { // the two take turns, so they are one player's
			highestKbps := max(own.highestKbps, last.highestKbps)
			own.guest, own.highestKbps, last.guest, last.highestKbps = false, highestKbps, false, highestKbps
		}
	case a.isAt(t.lastSec) && t.viewer.unfinished.Load() && !last.isOpen(): // it has given that request up
	case t.stepsDown(a) && t.givenUp != nil && !t.givenUp.IsOpen(): // as it has done before
	case t.repeats(a) && a.Kbps > t.lastKbps && a.isAt(t.lastSec) && h.isComplete() && a.At.Sub(t.seenAt) < time.Second:
		// it steps up
	case last.guest && last.line != own.line && a.isAt(own.nextSec):
		h.splitOffGuest(t, a)
		return h.onKnownLine(a)
	case own.guest && len(t.uses) > 1 &&
		slices.ContainsFunc(h.playbacks, func(other progress) bool { return a.isAt(other.nextSec) }):
		t.uses = slices.Delete(t.uses, i, i+1) // it had joined the wrong playback
		delete(h.owners, a.Line)
		return nil
	}
	t.uses = append(slices.Delete(t.uses, i, i+1), own)
	return t
}

// splitOffGuest gives the connection that t used last a playback of its own. t is invalid afterwards.
func (h *Cohort) splitOffGuest(t *progress, a *Ask) {
	guest, lastSec := *t.last(), t.lastSec
	t.uses = t.uses[:len(t.uses)-1]
	t.nextSec = a.PositionSec
	t.highestKbps = 0
	t.seenAt = a.At
	for _, m := range t.uses {
		t.highestKbps = max(t.highestKbps, m.highestKbps)
	}
	t.viewer.Track(func(state *choice.Viewer) { state.LowerCeiling(t.highestKbps) })
	guest.guest = false
	own := h.begin(a, guest)
	own.lastSec = lastSec
	own.nextSec = guest.nextSec
	own.highestKbps = guest.highestKbps
}

// onNewLine finds a playback by position alone, or begins one.
func (h *Cohort) onNewLine(a *Ask) (t *progress, unclear bool) {
	nearby, closed := 0, false
	for i := range h.playbacks {
		other := &h.playbacks[i]
		if math.Abs(other.nextSec-a.PositionSec) < 2.5*a.DurationSec && a.At.Sub(other.seenAt) < activeFor {
			nearby++
		}
		retries := a.isAt(other.lastSec) && a.Line != nil && other.viewer.unfinished.Load()
		if closed || (!a.isAt(other.nextSec) && !retries) {
			continue
		}
		// Chromium reads on for a moment after giving a request up, and meanwhile asks for a lower rung.
		stepsDown := len(h.playbacks) == 1 && other.stepsDown(a)
		// One whose connection has closed must come back on another.
		closed = !other.last().isOpen()
		if closed || (t == nil && (!retries || stepsDown)) || (t != nil && !retries && t.viewer.unfinished.Load()) {
			t = other
		}
	}
	if !closed {
		if again := h.repeater(a); again != nil && (t == nil || (a.isAt(again.lastSec) && !again.last().isOpen())) {
			t, closed = again, !again.last().isOpen()
		}
	}
	if t == nil {
		return h.begin(a, connUse{line: a.Line}), false
	}
	own := connUse{line: a.Line, guest: true}
	// At a live edge, and close behind another viewer, a newcomer asks for just the same.
	unclear = !closed || a.Live || nearby > 1
	if !unclear {
		own.guest, own.highestKbps = t.last().guest, t.last().highestKbps
	}
	if closed {
		h.dropUse(t, len(t.uses)-1)
	} else if len(t.uses) == maxUses {
		h.dropUse(t, 0)
	}
	h.addUse(t, own)
	return t, unclear
}

func (h *Cohort) countPlaybacks() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.playbacks)
}

func (h *Cohort) progressOf(v *Viewer) *progress {
	i := 0
	for h.playbacks[i].viewer != v {
		i++
	}
	return &h.playbacks[i]
}

func (h *Cohort) addUse(t *progress, m connUse) {
	t.uses = append(t.uses, m)
	if h.owners == nil {
		h.owners = map[front.Line]*Viewer{}
	}
	if m.line != nil {
		h.owners[m.line] = t.viewer
	}
}

func (h *Cohort) dropUse(t *progress, i int) {
	delete(h.owners, t.uses[i].line)
	t.uses = slices.Delete(t.uses, i, i+1)
}

// begin adds a playback. Pointers to other playbacks are invalid afterwards.
func (h *Cohort) begin(a *Ask, first connUse) *progress {
	before, oldest := len(h.playbacks), 0
	for i := range h.playbacks {
		if h.playbacks[i].seenAt.Before(h.playbacks[oldest].seenAt) {
			oldest = i
		}
	}
	if before == maxPlaybacks || (before > 0 && a.At.Sub(h.playbacks[oldest].seenAt) > keptFor) {
		for _, m := range h.playbacks[oldest].uses {
			delete(h.owners, m.line)
		}
		h.playbacks = slices.Delete(h.playbacks, oldest, oldest+1)
	}
	v := &Viewer{ID: h.id, Cohort: h}
	h.begun++
	loads := h.loads()
	if loads == 0 {
		h.unloaded++
	}
	v.IsSurplus = h.begun-h.unloaded > loads
	if h.begun > 1 {
		v.ID += "-" + strconv.Itoa(h.begun)
	}
	h.playbacks = append(h.playbacks, progress{viewer: v, seenAt: a.At})
	h.client.grow(len(h.playbacks) - before)
	t := &h.playbacks[len(h.playbacks)-1]
	h.addUse(t, first)
	return t
}
