package catalog

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

const (
	// sameTimeSec allows for sums of rounded durations, and for the reordering delay by which profiles differ.
	sameTimeSec = 0.1
	// sameDurationSec allows for rounding, but not for a frame at 60 a second.
	sameDurationSec = 0.012
)

// A verdict is what the manifest and the init segments allow for one rendition.
type verdict struct {
	revision       uint64      // of the title
	preambles      []*preamble // that it rests on
	initURL, query string
	expires        time.Time // zero unless something could not be fetched

	Ladder
}

// A Ladder says, for one segment's rendition, which others of its set can be decoded in its place.
type Ladder struct {
	// Init is set if the rendition is fragmented MP4 and some other can stand in for it.
	// Its segments must then carry their parameter sets.
	Init *splice.Init
	// Reason says why none can, or is empty.
	Reason string
	// Unsettled says that a playlist or init segment is still missing, so that more may become possible.
	Unsettled bool

	peers []peer // by rung
}

type peer struct {
	conflict string // empty if it can stand in
	initURL  string
	init     *splice.Init
}

// Ladder returns m's ladder. It fetches the playlists and init segments that it
// lacks, and waits for each until patience after that fetch began. With no patience it never waits.
func (c *Catalog) Ladder(m *Match, patience time.Duration, fetcher func() Fetch) *Ladder {
	if reason := m.Reason(); reason != "" {
		return &Ladder{Reason: reason}
	}
	v := m.verdict.Load()
	if v != nil && v.holdsFor(m) {
		return &v.Ladder
	}
	// Playlists come in the first round, and the init segments that they name in the second.
	for round := 0; ; round++ {
		q := comparison{catalog: c, fetcher: fetcher}
		v = q.conclude(m)
		// else a playlist has come since it was missed
		if len(q.pending) == 0 && v.revision == m.Set.Title.revision.Load() {
			m.verdict.Store(v)
			return &v.Ladder
		}
		if round == 2 || patience == 0 {
			return &v.Ladder
		}
		for _, p := range q.pending {
			_, _ = p.Await(patience)
		}
	}
}

func (v *verdict) holdsFor(m *Match) bool {
	return v.revision == m.Set.Title.revision.Load() && v.initURL == m.Segment.InitURL && v.query == m.Query &&
		(v.expires.IsZero() || time.Now().Before(v.expires)) &&
		!slices.ContainsFunc(v.preambles, func(p *preamble) bool { return p.outdated.Load() })
}

// A comparison holds one rendition against the others of its set.
type comparison struct {
	catalog *Catalog
	fetcher func() Fetch
	pending []*task.Attempt[parsedInit]
	used    []*preamble
	retry   bool // one of them failed, and will be tried again
}

func (q *comparison) conclude(m *Match) *verdict {
	v := &verdict{revision: m.Set.Title.revision.Load(), initURL: m.Segment.InitURL, query: m.Query}
	v.Reason = "no other rendition"
	v.peers = make([]peer, len(m.Set.Renditions))
	var own peer
	possible := false
	for rung, r := range m.Set.Renditions {
		p := &v.peers[rung]
		if r == m.Rendition {
			p.conflict = "the requested rendition"
			continue
		}
		p.conflict = classConflict(m.Rendition, r)
		if p.conflict == "" {
			own, *p = q.describe(m, m.Rendition), q.describe(m, r)
			p.conflict = cmp.Or(own.conflict, p.conflict, initConflict(own.init, p.init))
			if p.conflict == "" {
				p.init = p.init.Behind(own.init)
			}
		}
		possible, v.Reason = possible || p.conflict == "", p.conflict
	}
	if possible {
		v.Init, v.Reason = own.init, ""
	}
	v.preambles, v.Unsettled = q.used, q.retry || len(q.pending) > 0
	if q.retry {
		v.expires = time.Now().Add(retryAfter)
	}
	return v
}

func classConflict(requested, other *Rendition) string {
	a, b := requested.Class, other.Class
	switch {
	case other.Never != "":
		return "the other renditions: " + other.Never
	case requested.Picture != other.Picture:
		return "different pictures, such as one with sign language"
	case a.Codecs != b.Codecs:
		return "different codecs"
	case a.AdaptationSet != b.AdaptationSet:
		return "different adaptation sets, which may have different keys"
	case a.DynamicRange != b.DynamicRange:
		return "different dynamic ranges"
	case a.OffsetSec != b.OffsetSec:
		return "different timing offsets"
	case a.Companions != b.Companions:
		return "different variant groups"
	}
	return ""
}

func initConflict(a, b *splice.Init) string {
	switch {
	case (a == nil) != (b == nil):
		return "different containers"
	case a != nil:
		return a.Conflict(b)
	}
	return ""
}

// describe finds the init segment that r has at m's time.
func (q *comparison) describe(m *Match, r *Rendition) peer {
	segment, known := m.Segment, true
	if r != m.Rendition {
		segment, known = q.catalog.near(m, r)
	}
	url, isInit := segment.InitURL, true
	switch {
	case !known && r.PlaylistURL != "":
		url, isInit = r.PlaylistURL, false
	case !known:
		return peer{conflict: "the other renditions list no segments"}
	case segment.Never != "":
		return peer{conflict: "the other renditions: " + segment.Never}
	case url == "":
		return peer{}
	}
	p, attempt := q.catalog.preambleAt(WithQuery(url, m.Query), isInit, q.fetcher)
	parsed, err := attempt.Result()
	if errors.Is(err, task.ErrPending) {
		q.pending = append(q.pending, attempt)
		return peer{conflict: errPending.Error()}
	}
	if !slices.Contains(q.used, p) {
		q.used = append(q.used, p)
	}
	q.retry = q.retry || err != nil
	if err = cmp.Or(err, parsed.err); err != nil {
		return peer{conflict: err.Error()}
	}
	return peer{initURL: url, init: parsed.init}
}

// near returns r's segment at m's time or, since a live playlist that nobody reloads falls behind, its last.
func (c *Catalog) near(m *Match, r *Rendition) (manifest.Segment, bool) {
	defer c.mu.RUnlock(c.mu.RLock())
	s := r.stream
	if s.segments == nil {
		return manifest.Segment{}, false
	}
	if segment, ok := s.segments.At(m.Segment.StartSec + m.Segment.DurationSec/2); ok {
		return segment, true
	}
	if s.playlist != nil {
		return s.playlist.Last()
	}
	return s.segments.First()
}

// A Substitute is a segment that can be served in place of another.
type Substitute struct {
	Match
	Init *splice.Init // as it is behind that of the other; nil for MPEG-TS
}

// Substitute returns the segment of the given rung that can stand in for m, or why there is none.
func (c *Catalog) Substitute(m *Match, ladder *Ladder, rung int) (Substitute, string) {
	if ladder.Reason != "" {
		return Substitute{}, ladder.Reason
	}
	p, r := ladder.peers[rung], m.Set.Renditions[rung]
	own, theirs := m.stream.facts.get(), r.stream.facts.get()
	if reason := cmp.Or(p.conflict, own.never, theirs.never); reason != "" {
		return Substitute{}, reason
	}
	if own.transport != nil && theirs.transport != nil && own.discontinuity == m.Segment.Discontinuity &&
		theirs.discontinuity == own.discontinuity {
		if reason := theirs.transport.Conflict(own.transport); reason != "" {
			return Substitute{}, reason
		}
	}
	defer c.mu.RUnlock(c.mu.RLock())
	found, reason := counterpart(m, r)
	switch {
	case reason != "":
	case found.Segment.Never != "":
		reason = "the other renditions: " + found.Segment.Never
	case found.Segment.InitURL != p.initURL:
		reason = "the init segment changes here"
	case found.Segment.Key != m.Segment.Key || found.Segment.Opaque != m.Segment.Opaque:
		reason = "different keys"
	case slices.ContainsFunc(m.others, func(other Match) bool { return !lists(&other, found.Segment.URL) }):
		reason = "not in every manifest that this viewer may be playing"
	default:
		return Substitute{found, p.init}, ""
	}
	return Substitute{}, reason
}

// counterpart returns r's segment with m's start and duration. It needs the lock.
func counterpart(m *Match, r *Rendition) (Match, string) {
	s, want := r.stream, m.Segment
	if s.segments == nil {
		return Match{}, errPending.Error()
	}
	shared := s.playlist == nil || (s.playlist.Clock == m.clock && m.clock != manifest.FromWindow)
	if !shared {
		own, theirs := m.stream.facts.get(), s.facts.get()
		if !own.timed || !theirs.timed || own.discontinuity != want.Discontinuity ||
			theirs.discontinuity != want.Discontinuity {
			return Match{}, "the live playlists have no common clock yet"
		}
		want.StartSec += own.offsetSec - theirs.offsetSec
	}
	segment, ok := s.segments.At(want.StartSec + want.DurationSec/2)
	switch {
	case !ok:
		return Match{}, "no other rendition lists this time"
	case segment.Discontinuity != want.Discontinuity || math.Abs(segment.StartSec-want.StartSec) > sameTimeSec ||
		math.Abs(segment.DurationSec-want.DurationSec) > sameDurationSec:
		return Match{}, "segments do not line up"
	case segment.URL == want.URL:
		return Match{}, "the renditions share their segments"
	}
	return s.match(r, segment, m.Query), ""
}

// lists reports whether the manifest of m offers url as an equal of m. It needs the lock.
func lists(m *Match, url string) bool {
	return m.Reason() == "" && slices.ContainsFunc(m.Set.Renditions, func(r *Rendition) bool {
		if r.stream.segments == nil || classConflict(m.Rendition, r) != "" {
			return false
		}
		found, reason := counterpart(m, r)
		return reason == "" && found.Segment.Never == "" && found.Segment.URL == url
	})
}

// LargestBehind returns the size of the largest picture that may be sent behind the init segment with that cache key,
// within full HD, which nearly every device can decode. It is 0 for any other object, and if the manifest does not say.
func (c *Catalog) LargestBehind(key string) (width, height int) {
	const longestSide = 1920
	s, known := c.inits.Get(key)
	if !known {
		return 0, 0
	}
	defer c.mu.RUnlock(c.mu.RLock())
	if len(s.members) == 0 || s.facts.get().never != "" {
		return 0, 0
	}
	own := s.members[len(s.members)-1]
	for _, r := range own.Set.Renditions {
		if own.Never == "" && classConflict(own, r) == "" && r.Width > width && min(r.Width, r.Height) > 0 &&
			max(r.Width, r.Height) <= longestSide {
			width, height = r.Width, r.Height
		}
	}
	return width, height
}
