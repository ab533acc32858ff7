package catalog

import (
	"cmp"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Programme is like Audience, but is also shared by an MPD and a playlist that have been found to list the same segments.
func (t *Title) Programme() uint64 { return cmp.Or(t.sameAs.Load(), t.Audience) }

// pairUp takes the manifests that list one segment. That may be a trailer or an advertisement, so two more are compared. It needs the lock.
func pairUp(matches []Match) {
	for i := range matches {
		hls := &matches[i]
		if hls.stream.playlist == nil || hls.Set.Title.sameAs.Load() != 0 {
			continue
		}
		all := hls.stream.playlist
		for j := range matches {
			dash := &matches[j]
			_, early := dash.stream.segments.Find(all.Nth(all.Len() / 3).URL)
			if _, late := dash.stream.segments.Find(all.Nth(2 * all.Len() / 3).URL); early && late && dash.stream.playlist == nil {
				hls.Set.Title.sameAs.Store(dash.Set.Title.Audience)
			}
		}
	}
}

// At returns the segment at a position in a rung of a title's ladder, in whichever period has it. query is what the player adds.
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
