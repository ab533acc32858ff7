package guard

import (
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// This file finds the objects that were fetched with credentials, but need none.

// mayBeOpen reports whether r's URL could be asked for without credentials.
func mayBeOpen(r *cache.Request) bool { return !r.HasToken && !secret.InURL(r.URL) }

func withoutCredentials(r *cache.Request) *cache.Request {
	header := r.Header().WithoutCredentials()
	header.Delete("X-Forwarded-For") // so that all viewers share the question
	return &cache.Request{Address: r.URL, URL: r.URL, Place: r.Place, Header: func() httpcache.Header { return header }}
}

// NoteStored implements cache.Guard.
func (g *Guard) NoteStored(r *cache.Request, response *httpcache.Response) {
	if known, ok := g.askAnonymously(r, response); ok {
		g.markOpen(r, known)
	}
}

// isOpen reports whether the origin has lately given that object to a request without credentials.
func (g *Guard) isOpen(r *cache.Request, stored *cache.Entry) bool {
	known, ok := g.askAnonymously(r, stored.Response)
	return ok && g.verdict(known, r, stored) == Admitted
}

// askAnonymously returns the yes that a request without credentials has lately had. If there is none, it may ask for
// one.
func (g *Guard) askAnonymously(r *cache.Request, response *httpcache.Response) (known answer, ok bool) {
	if !mayBeOpen(r) || response.HadToken || response.VariesOnCredentials() {
		return known, false
	}
	anyone := withoutCredentials(r)
	q := g.questionOf(anyone)
	known = q.latest()
	age := time.Since(known.askedAt)
	if age > YesHolds/2 && !q.standing.isRefused() && !g.cache.Origins.Down(r.Address) {
		g.ask(q, anyone)
	}
	return known, known.accepted && age < YesHolds
}

func (g *Guard) markOpen(r *cache.Request, anonymous answer) {
	g.cache.MarkOpen(fileOf(r.URL), func(stored *cache.Entry) bool {
		return g.verdict(anonymous, r, stored) == Admitted
	})
}
