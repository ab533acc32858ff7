package catalog

import (
	"time"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A pair is the audiences of an MPD and of a master playlist that have been found to list the same segments.
type pair struct{ dash, hls uint64 }

// Programme is like Audience, but is also shared by a pair of an MPD and a playlist.
func (t *Title) Programme() uint64 {
	if p := t.pair.Load(); p != nil {
		return p.dash
	}
	return t.Audience
}

// FormerProgramme returns what Programme was for the pair's playlist before the two were paired, or 0.
func (t *Title) FormerProgramme() uint64 {
	if p := t.pair.Load(); p != nil {
		return p.hls
	}
	return 0
}

// Pair looks for the other of a pair before any segment has been asked for. A master playlist names no segment.
// So if there is an MPD that could be its pair, and none of its playlists has been read, one is fetched, within
// patience.
func (c *Catalog) Pair(t *Title, patience time.Duration, fetcher func() Fetch) {
	if unread := c.pairByFirstSegments(t); unread != nil {
		_, attempt := c.preambleAt(unread.PlaylistURL, false, fetcher)
		_, _ = attempt.Await(patience) // without it, the title stays by itself for now
		c.pairByFirstSegments(t)
	}
}

// pairByFirstSegments returns the rendition whose playlist is worth reading, if it has no segment to go by.
func (c *Catalog) pairByFirstSegments(t *Title) (unread *Rendition) {
	defer c.mu.RUnlock(c.mu.RLock())
	isRead := false
	for r := range t.renditions() {
		switch {
		case !r.Video || t.Live || t.pair.Load() != nil:
		case r.stream.segments != nil:
			first, _ := r.stream.segments.First()
			pairUp(c.appendMatches(nil, first.URL, ""))
			isRead = true
		case unread == nil && r.PlaylistURL != "":
			unread = r
		}
	}
	if unread == nil || isRead {
		return nil
	}
	for _, other := range c.titles {
		if other.listsSegments && !other.Live && len(other.identities) == len(t.identities) {
			return unread
		}
	}
	return nil
}

// pairUp takes the manifests that list one segment. That may be a trailer or an advertisement, so two more are
// compared. It needs the lock.
func pairUp(matches []Match) {
	for i := range matches {
		for j := range matches {
			all := matches[i].stream.playlist
			hls := matches[i].Set.Title
			dash := matches[j].Set.Title
			if all == nil || matches[j].stream.playlist != nil || (hls.pair.Load() != nil && dash.pair.Load() != nil) {
				continue
			}
			_, early := matches[j].stream.segments.Find(all.Nth(all.Len() / 3).URL)
			if _, late := matches[j].stream.segments.Find(all.Nth(2 * all.Len() / 3).URL); early && late {
				hls.pair.CompareAndSwap(nil, &pair{dash.Audience, hls.Audience})
				dash.pair.CompareAndSwap(nil, &pair{dash.Audience, hls.Audience})
			}
		}
	}
}

// At returns the segment at a position in a rung of a title's ladder, in whichever period has it. query is what the
// player adds.
func (c *Catalog) At(titleID uint64, ladder string, rung int, positionSec float64, query string) (Match, bool) {
	defer c.mu.RUnlock(c.mu.RLock())
	t := c.titles[titleID]
	if t == nil {
		return Match{}, false
	}
	for _, set := range t.Sets {
		if rungs := set.ladders[ladder]; rung < len(rungs) && rungs[rung].stream.segments != nil {
			s, atSec := rungs[rung].stream, positionSec
			if s.playlist != nil && s.playlist.Clock == manifest.FromWindow {
				atSec -= s.facts.get().offsetSec
			}
			if segment, ok := s.segments.At(atSec); ok {
				return s.match(rungs[rung], segment, query), true
			}
		}
	}
	return Match{}, false
}

// LoadPlaylist begins to fetch r's media playlist, if it has one that has not been read.
func (c *Catalog) LoadPlaylist(r *Rendition, query string, fetcher func() Fetch) {
	if _, known := c.First(r); !known && r.PlaylistURL != "" {
		c.preambleAt(WithQuery(r.PlaylistURL, query), false, fetcher)
	}
}
