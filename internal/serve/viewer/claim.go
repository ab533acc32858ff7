package viewer

import (
	"slices"

	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// This file tells which title a request is for, when the client has loaded several that list its segment, such as one
// for DASH and one for HLS.

// A load is a manifest that was sent on a connection. Its audience is 0 for a media playlist.
type load struct {
	line     front.Line
	audience uint64
}

// NoteLoad records on which connection a manifest is being sent. title is nil for a media playlist.
func (c *Client) NoteLoad(on front.Line, title *catalog.Title) {
	const kept = 16
	latest := load{line: on}
	if title != nil {
		latest.audience = title.Audience
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if on != nil && !slices.Contains(c.loads, latest) {
		c.loads = append(slices.Delete(c.loads, 0, max(0, len(c.loads)+1-kept)), latest)
	}
}

func (c *Client) hasLoaded(on front.Line, m *catalog.Match) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.loads, load{on, m.Set.Title.Audience}) ||
		(m.PlaylistURL != "" && slices.Contains(c.loads, load{line: on}))
}

// Claim says how surely a request is for m. A playback's own connection counts most, then a manifest's, then one that
// has lost its connection and got that far, then any that has, then one that has been there, and last the latest load.
func (c *Client) Claim(m *catalog.Match, a *Ask) float64 {
	owns, expects, isDue, isCut, hasPassed := c.Cohort(m.Set.Title.Audience).knows(a)
	claim := 1 / (2 + max(0, a.At.Sub(c.Listing(m.Set.Title).at).Seconds()))
	for i, holds := range []bool{hasPassed, isDue, expects, isCut, c.hasLoaded(a.Line, m), owns} {
		if holds {
			claim += float64(int(1) << i)
		}
	}
	return claim
}

// knows reports whether a request's connection is a playback's, whether one has got that far, and whether that one has
// nothing on its way, or has lost its connection. hasPassed says that one may have the segment in its buffer.
func (h *Cohort) knows(a *Ask) (owns, expects, isDue, isCut, hasPassed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.owners[a.Line] != nil {
		return true, false, false, false, false
	}
	for i := range h.playbacks {
		if t := &h.playbacks[i]; a.isAt(t.nextSec) && a.At.Sub(t.seenAt) < activeFor {
			expects, isDue, isCut = true, isDue || !t.viewer.unfinished.Load(), isCut || !t.last().isOpen()
		}
	}
	if t := h.repeater(a); t != nil {
		expects, isCut, hasPassed = expects || a.isAt(t.lastSec), isCut || !t.last().isOpen(), true
	}
	return false, expects, isDue, isCut, hasPassed
}
