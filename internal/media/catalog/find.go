package catalog

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// maxMatches bounds the manifests that are considered for one segment.
const maxMatches = 32

// A Match is a segment in one rendition.
type Match struct {
	*Rendition
	Segment manifest.Segment
	Live    bool
	// Query is what the player added to the manifest's URL, with its "?". It is part of every key.
	Query string
	// PersonalPlaylist says that its media playlist, which may have been fetched by another viewer, is not for all.
	PersonalPlaylist bool

	clock manifest.Clock
	// others are the same URL in other manifests that the viewer may be playing.
	others []Match
}

// URL returns the segment's cache key.
func (m *Match) URL() string { return WithQuery(m.Segment.URL, m.Query) }

// InitURL returns the address of its init segment, or nothing.
func (m *Match) InitURL() string {
	if m.Segment.InitURL == "" {
		return ""
	}
	return WithQuery(m.Segment.InitURL, m.Query)
}

// WithQuery adds a player's query to a URL that has none, as the player would.
func WithQuery(url, query string) string {
	if query == "" || strings.Contains(url, "?") {
		return url
	}
	return url + query
}

// Reason says why the manifest rules out virtual hits for this segment, or is empty.
func (m *Match) Reason() string { return cmp.Or(m.Never, m.Segment.Never) }

// PositionSec returns the segment's start on a clock that all of the title's renditions share.
func (m *Match) PositionSec() float64 {
	if m.clock == manifest.FromWindow {
		return m.Segment.StartSec + m.stream.facts.get().offsetSec
	}
	return m.Segment.StartSec
}

// Find returns the segment that a canonical URL is. If several manifests list it,
// loaded is asked for the IDs of those that this viewer has fetched.
func (c *Catalog) Find(url string, now time.Time, loaded func() []uint64) (Match, bool) {
	return c.find(url, now, loaded, true)
}

// FindLoaded is Find among the titles in memory.
func (c *Catalog) FindLoaded(url string, now time.Time, loaded func() []uint64) (Match, bool) {
	return c.find(url, now, loaded, false)
}

func (c *Catalog) find(url string, now time.Time, loaded func() []uint64, mayLoad bool) (Match, bool) {
	var room [2]Match
	reading := c.mu.RLock()
	matches := c.appendMatches(room[:0], url, "")
	if i := strings.IndexByte(url, '?'); i >= 0 && len(matches) == 0 {
		matches = c.appendMatches(matches, url[:i], url[i:])
	}
	var unloaded []*indexEntry
	if len(matches) > 1 {
		pairUp(matches)
	} else if len(matches) == 0 && mayLoad {
		unloaded = c.unloadedAt(url)
	}
	c.mu.RUnlock(reading)
	if len(unloaded) > 0 {
		c.loadTitles(unloaded)
		return c.find(url, now, loaded, false)
	} else if len(matches) == 0 {
		return Match{}, false
	}
	if len(matches) > 1 {
		ids := loaded()
		notLoaded := func(m Match) bool { return !slices.Contains(ids, m.Set.Title.ID) }
		if slices.ContainsFunc(matches, func(m Match) bool { return !notLoaded(m) }) {
			matches = slices.DeleteFunc(matches, notLoaded)
		}
		slices.SortStableFunc(matches, func(a, b Match) int {
			return cmp.Compare(b.Set.Title.learnedNS, a.Set.Title.learnedNS)
		})
		matches[0].others = slices.Clone(matches[1:])
	}
	matches[0].Set.Title.touch(now)
	if c.hashed.hold(matches[0].Set.Title) {
		matches[0].Segment.Never = neverHashed
	}
	return matches[0], true
}

func (c *Catalog) appendMatches(matches []Match, url, query string) []Match {
	if len(c.byFamily) > 0 {
		matches = appendFrom(matches, c.byFamily[manifest.Family(url)], url, query)
	}
	isDigit := func(b byte) bool { return b >= '0' && b <= '9' }
	// A template's number is one of the last few runs of digits.
	const maxRuns = 64
	for i, runs := len(url)-1, 0; i > 0 && runs < maxRuns; i-- {
		if isDigit(url[i]) && !isDigit(url[i-1]) {
			matches = appendFrom(matches, c.byStem[url[:i]], url, query)
			runs++
		}
	}
	return matches
}

func appendFrom(matches []Match, streams []*stream, url, query string) []Match {
	for _, s := range slices.Backward(streams) {
		segment, ok := s.segments.Find(url)
		for i := len(s.members) - 1; ok && i >= 0 && len(matches) < maxMatches; i-- {
			matches = append(matches, s.match(s.members[i], segment, query))
		}
	}
	return matches
}

func (s *stream) match(r *Rendition, segment manifest.Segment, query string) Match {
	m := Match{Rendition: r, Segment: segment, Live: s.live, Query: query, PersonalPlaylist: s.personal}
	if s.playlist != nil {
		m.clock = s.playlist.Clock
	}
	return m
}

// Next returns the segment that follows m in its rendition.
func (c *Catalog) Next(m *Match) (Match, bool) {
	const intoNextSec = 0.05
	defer c.mu.RUnlock(c.mu.RLock())
	segment, ok := m.stream.segments.At(m.Segment.StartSec + m.Segment.DurationSec + intoNextSec)
	return m.stream.match(m.Rendition, segment, m.Query), ok
}

// Published reports whether the origin should have the segment by now. A live MPD lists segments that are yet to be
// made.
func (m *Match) Published(now time.Time) bool {
	t := m.Set.Title
	return !t.Live || (!t.epoch.IsZero() && now.Sub(t.epoch).Seconds() >= m.Segment.StartSec+m.Segment.DurationSec)
}

// IsBeingMade reports whether the encoder is still at work on the segment, which a low-latency player may ask for
// already.
func (m *Match) IsBeingMade() bool {
	return m.Live && !m.Set.Title.epoch.IsZero() && !m.Published(time.Now())
}

// ExpectedBytes returns the segment's size at its declared bitrate.
func (m *Match) ExpectedBytes() int64 {
	return int64(cmp.Or(m.AverageKbps, m.Kbps) * 1e3 / 8 * m.Segment.DurationSec)
}

// Sibling returns the segment of another rung that has m's start and duration, whether or not it could stand in for m.
func (c *Catalog) Sibling(m *Match, rung int) (Match, bool) {
	r := m.Set.Renditions[rung]
	if r == m.Rendition {
		return *m, true
	}
	defer c.mu.RUnlock(c.mu.RLock())
	found, reason := counterpart(m, r)
	return found, reason == ""
}

// First returns a rendition's earliest segment.
func (c *Catalog) First(r *Rendition) (Match, bool) {
	defer c.mu.RUnlock(c.mu.RLock())
	if r.stream.segments == nil {
		return Match{}, false
	}
	segment, ok := r.stream.segments.First()
	return r.stream.match(r, segment, ""), ok
}

// Identity is the same for a rendition in every version of its manifest, whatever the tokens and periods.
func (r *Rendition) Identity() uint64 { return r.identity }

// Identities returns those of the title's video renditions.
func (t *Title) Identities() []uint64 { return t.identities }

// AudioKbps returns the lowest bitrate of the audio that players add to that of a rendition. It is 0 for HLS, whose
// variants include theirs.
func (t *Title) AudioKbps() float64 { return t.audioKbps }

// Among returns the same segment in the manifest that rank puts highest, of those that the viewer may be playing.
func (m *Match) Among(rank func(*Match) float64) Match {
	if !slices.ContainsFunc(m.others, func(other Match) bool {
		return other.Set.Title.Audience != m.Set.Title.Audience
	}) {
		return *m
	}
	all := append([]Match{*m}, m.others...)
	best, highest := 0, math.Inf(-1)
	for i := range all {
		if r := rank(&all[i]); r > highest {
			best, highest = i, r
		}
	}
	all[0].others = nil
	all[0], all[best] = all[best], all[0]
	all[0].others = all[1:]
	return all[0]
}

// IsFetchable reports false if its URL may hold another viewer's token.
func (m *Match) IsFetchable() bool {
	return !m.PersonalPlaylist || m.Query != "" || strings.Contains(m.PlaylistURL, "?")
}
