package library

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// OpenForNeighbour returns a fresh stored object, or nil. It passes over what varies by
// any field but Origin, the only one that is known of the neighbour's viewer.
func (l *Library) OpenForNeighbour(url, origin string) *cache.Entry {
	unknown := func(f httpcache.Field) bool { return !strings.EqualFold(f.Name, "Origin") }
	r := l.RequestLike(url, httpcache.Header{{Name: "Origin", Value: origin}})
	r.WantsCORS = origin != ""
	e := l.Cache.Peek(r)
	if e != nil && (slices.ContainsFunc(e.Response.Vary, unknown) || e.Response.Status != http.StatusOK || e.Response.Staleness(time.Now()) >= 0) {
		e.Close()
		return nil
	}
	if e != nil && e.Response.Credentialed {
		marked := *e.Response
		marked.Header = append(slices.Clip(marked.Header), httpcache.Field{Name: cache.CredentialedField, Value: "?1"})
		e.Response = &marked
	}
	return e
}

// Nearby reports whether a neighbour has announced a whole object that is not stored here.
func (l *Library) Nearby(key store.Key) bool {
	return l.Fleet != nil && !store.IsMember(key) && !l.Store.Has(key) && l.Fleet.Holds(key)
}

// distrustNeighbours refuses the copies of a URL that neighbours have now.
func (l *Library) distrustNeighbours(url string) {
	if l.Fleet != nil {
		l.Fleet.Distrust(func(other string) bool { return other == url })
	}
}

// MayBorrow reports whether a neighbour could answer r.
func (l *Library) MayBorrow(r *cache.Request) bool {
	return l.Fleet != nil && !r.Directives.NoCache && r.Directives.MaxAge != 0 && l.Nearby(r.URLKey())
}

// AtNeighbour returns r as a request to a neighbour. It never goes to the origin.
func (l *Library) AtNeighbour(r *cache.Request) *cache.Request {
	borrowing, url, key := *r, r.URL, r.URLKey()
	borrowing.Neighbour = func(ctx context.Context, header httpcache.Header) (*http.Response, error) {
		return l.Fleet.Fetch(ctx, key, url, header.Get("Origin"))
	}
	return &borrowing
}

// GetNearest is the cache's Get, but asks a neighbour that has the object before the origin.
func (l *Library) GetNearest(r *cache.Request) (*cache.Entry, error) {
	if l.MayBorrow(r) {
		if e, err := l.Cache.Get(l.AtNeighbour(r)); err == nil {
			return e, nil
		}
	}
	return l.Cache.Get(r)
}
