// Package guard sees to it that nobody gets from the edge what the origin would refuse them.
//
// Sharing and checking are separate. The cache stores one copy of an object for all viewers, and marks it as guarded
// if it was fetched with credentials. Before a viewer gets a guarded object, the guard asks the origin for one byte of
// it in that viewer's name. A yes covers that one object, because a title's first minute may be free.
//
// The guard also asks once without credentials. If the origin agrees, the credentials were only an analytics cookie or
// the like, and the object is open from then on.
package guard

import (
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

const (
	// YesHolds is the longest that credentials work here after the origin has stopped taking them.
	YesHolds = 30 * time.Second
	// While the origin is away, a yes for one segment holds for its whole rendition, for this long.
	yesHoldsWhileAway = time.Hour
	// A viewer whom the origin has lately accepted waits this long for its answer. It then counts as away.
	awayAfter = 5 * time.Second
	// After a no, the edge asks nothing about that rendition of its own accord for this long.
	noHolds, anonymousNoHolds = time.Minute, 10 * time.Minute
)

// A Verdict says whether a viewer may have a stored object.
type Verdict uint8

// The verdicts.
const (
	Admitted Verdict = iota
	Refused
	Differs    // the origin accepts the viewer, but has other bytes for it
	Unanswered // the origin is away, or has not answered yet
)

// A Guard is safe for concurrent use. Each viewer is described by the request that it would make for the object.
type Guard struct {
	cache     *cache.Cache
	tasks     *task.Group
	questions *lru.Table[store.Key, *question] // by credentials and object
	standings *lru.Table[store.Key, *standing] // by credentials and rendition
}

// New returns the guard of c, and makes c report to it.
func New(c *cache.Cache, tasks *task.Group) *Guard {
	const mostQuestions, mostStandings = 100_000, 50_000
	g := &Guard{
		cache:     c,
		tasks:     tasks,
		questions: lru.New[store.Key, *question](memory.Scaled(mostQuestions), nil),
		standings: lru.New[store.Key, *standing](memory.Scaled(mostStandings), nil),
	}
	c.Guard = g
	return g
}

// IsNeeded reports whether r may have a response only on the guard's verdict. A request with a token always needs that,
// so that a rule which cuts too much out of URLs cannot give one title for another.
func IsNeeded(r *cache.Request, response *httpcache.Response) bool {
	return (response.IsGuarded() || r.HasToken) && !response.OpenedByOperator
}

// Judge waits for the origin's word on r, unless that is known. If stored is set, the origin must have that very
// object.
func (g *Guard) Judge(r *cache.Request, stored *cache.Entry) Verdict {
	q, verdict := g.begin(r, stored)
	if q == nil {
		return verdict
	}
	isVouchedFor := g.isVouchedFor(q, r, stored)
	if !g.cache.Origins.Down(r.Address) {
		var deadline <-chan time.Time
		if isVouchedFor {
			deadline = time.After(awayAfter)
		}
		select {
		case <-g.ask(q, r):
		case <-deadline:
		}
		verdict = g.verdict(q.latest(), r, stored)
	}
	if verdict == Unanswered && isVouchedFor {
		return Admitted
	}
	return verdict
}

// JudgeWithin is Judge for an object that the viewer has not asked for. It waits no longer than patience, which may be
// 0.
func (g *Guard) JudgeWithin(patience time.Duration, r *cache.Request, stored *cache.Entry) Verdict {
	q, verdict := g.begin(r, stored)
	switch {
	case q == nil:
		return verdict
	case q.standing.isRefused():
		return Refused
	case g.cache.Origins.Down(r.Address) && g.isVouchedFor(q, r, stored):
		return Admitted
	}
	select {
	case <-g.ask(q, r):
	case <-time.After(patience):
	}
	return g.verdict(q.latest(), r, stored)
}

// begin returns the verdict if that is known, and else the question to ask.
func (g *Guard) begin(r *cache.Request, stored *cache.Entry) (*question, Verdict) {
	if stored != nil && g.isOpen(r, stored) {
		return nil, Admitted
	}
	q := g.questionOf(r)
	known := q.latest()
	if !known.accepted || time.Since(known.askedAt) >= YesHolds {
		return q, Unanswered
	}
	g.renew(q, r)
	return nil, g.verdict(known, r, stored)
}

// renew asks again in good time about an object that is asked for again and again, such as a live playlist.
func (g *Guard) renew(q *question, r *cache.Request) {
	const usesOfASegment = 2 // it is judged when it is chosen, and when it is sent
	if q.uses.Add(1) > usesOfASegment && time.Since(q.latest().askedAt) > YesHolds/2 {
		g.ask(q, r)
	}
}

func (g *Guard) verdict(a answer, r *cache.Request, stored *cache.Entry) Verdict {
	switch {
	case time.Since(a.askedAt) >= YesHolds:
		return Unanswered
	case !a.accepted:
		return Refused
	case stored != nil && !a.describes(stored, r, g.cache.HasMirrors(r.URL)):
		return Differs
	}
	return Admitted
}

// isVouchedFor reports whether r may have an object while the origin is away.
func (g *Guard) isVouchedFor(q *question, r *cache.Request, stored *cache.Entry) bool {
	if stored != nil && stored.Response.Preloaded &&
		(!stored.Response.IsGuarded() || g.holdsAll(r, stored.Response.Holders)) {
		return true
	}
	if known := q.latest(); !known.askedAt.IsZero() {
		return known.accepted && time.Since(known.askedAt) < yesHoldsWhileAway
	}
	return q.standing.isAccepted()
}

// AskAhead gets the origin's word on an object that the viewer is likely to ask for after lead. It does not wait.
func (g *Guard) AskAhead(r *cache.Request, lead time.Duration) {
	if g.cache.Origins.Down(r.Address) {
		return
	}
	if mayBeOpen(r) {
		if anyone := withoutCredentials(r); g.questionOf(anyone).standing.isAccepted() {
			r = anyone // one answer then serves all viewers
		}
	}
	q := g.questionOf(r)
	if lasts := time.Since(q.latest().askedAt) < YesHolds-lead; !lasts && !q.standing.isRefused() {
		g.ask(q, r)
	}
}

// NoteAccepted implements cache.Guard.
func (g *Guard) NoteAccepted(r *cache.Request, response *httpcache.Response, sizeBytes int64, askedAt time.Time) {
	g.questionOf(r).settle(acceptance(response, sizeBytes, askedAt))
}
