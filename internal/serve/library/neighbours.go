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
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

// Neighbours are the other edges of a fleet, as a source of objects.
type Neighbours struct {
	keys  *Keys
	cache *cache.Cache
	fleet *fleet.Member
}

// NewNeighbours takes a nil member for an edge alone.
func NewNeighbours(keys *Keys, c *cache.Cache, member *fleet.Member) *Neighbours {
	return &Neighbours{keys, c, member}
}

// SecPerMB returns how much longer an object takes from them than from the store.
func (n *Neighbours) SecPerMB() float64 {
	if n.fleet == nil {
		return 0
	}
	return n.fleet.SecPerMB()
}

// Open returns a fresh stored object for one of them, or nil. It passes over what varies by
// any field but Origin, the only one that is known of the neighbour's viewer.
func (n *Neighbours) Open(url, origin string) *cache.Entry {
	unknown := func(f httpcache.Field) bool { return !strings.EqualFold(f.Name, "Origin") }
	r := n.keys.CredentialsOf("", httpcache.Header{{Name: "Origin", Value: origin}}).Request(url)
	r.WantsCORS = origin != ""
	e := n.cache.Peek(r)
	if e != nil && (slices.ContainsFunc(e.Response.Vary, unknown) || e.Response.Status != http.StatusOK ||
		e.Response.Staleness(time.Now()) >= 0) {
		e.Close()
		return nil
	}
	if e != nil {
		marked := *e.Response
		marked.Header = append(slices.Clip(marked.Header), httpcache.Field{
			Name:  cache.AccessField,
			Value: marked.Text(),
		})
		e.Response = &marked
	}
	return e
}

// Hold reports whether a neighbour has announced a whole object that is not stored here.
func (n *Neighbours) Hold(key store.Key) bool {
	return n.fleet != nil && !store.IsMember(key) && !n.cache.Store.Has(key) && n.fleet.Holds(key)
}

// MayLend reports whether a neighbour could answer r.
func (n *Neighbours) MayLend(r *cache.Request) bool {
	return n.fleet != nil && !r.Directives.NoCache && r.Directives.MaxAge != 0 && n.Hold(r.URLKey())
}

// Ask returns r as a request to a neighbour. It never goes to the origin.
func (n *Neighbours) Ask(r *cache.Request) *cache.Request {
	borrowing, url, key := *r, r.URL, r.URLKey()
	borrowing.Neighbour = func(ctx context.Context, header httpcache.Header) (*http.Response, error) {
		return n.fleet.Fetch(ctx, key, url, header.Get("Origin"))
	}
	return &borrowing
}

// GetNearest is the cache's Get, but asks a neighbour that has the object before the origin.
func (n *Neighbours) GetNearest(ctx context.Context, r *cache.Request) (*cache.Entry, error) {
	if n.MayLend(r) {
		if e, err := n.cache.Get(ctx, n.Ask(r)); err == nil {
			return e, nil
		}
	}
	return n.cache.Get(ctx, r)
}
