package cache

import (
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// find returns the stored response for r, fresh or not, or else why there is none, and the key that it has or would
// have.
func (c *Cache) find(r *Request) (o *store.Object, key store.Key, miss string) {
	key, miss = r.key(), "uri-miss"
	o = c.open(key)
	if o != nil && !r.selects(o.Response) {
		variantKey := r.variantKey(o.Response)
		if isOpenToAll(r, o.Response) && c.Origins.Down(r.Address) && !c.Store.Has(variantKey) {
			return o, key, miss
		}
		key, miss = variantKey, "vary-miss"
		o.Close()
		o = c.open(key)
	}
	if r.stages(key) && c.Store.Has(store.Staged(key)) {
		if o != nil {
			o.Close()
		}
		key = store.Staged(key)
		o = c.open(key)
	}
	if o != nil && (!r.asksForPartIn(o.Response) || !r.selects(o.Response)) {
		o.Close() // two members of the URL's family have one key
		o = nil
	}
	return o, key, miss
}

// Miss says, in the terms of RFC 9211, why the store does not answer r.
func (c *Cache) Miss(r *Request) string {
	if part, _, ok := r.inFile(); ok {
		r = part
	}
	o, _, miss := c.find(r)
	if o == nil {
		return miss
	}
	defer o.Close()
	return refusal(o)
}

func refusal(stored *store.Object) string {
	if stored.Response.Staleness(time.Now()) < 0 {
		return "request"
	}
	return "stale"
}

// Peek returns the stored response for r, fresh or not, or nil. It passes over one that is in doubt.
func (c *Cache) Peek(r *Request) *Entry {
	if part, span, ok := r.inFile(); ok {
		return storedSpan(part, span, c.Peek)
	}
	o, _, _ := c.find(r)
	if o == nil {
		return nil
	}
	if c.inDoubt(r, o.Response) {
		o.Close()
		return nil
	}
	return storedEntry(o)
}

// inDoubt reports whether the origin must confirm a response for r, however fresh it is.
func (c *Cache) inDoubt(r *Request, response *httpcache.Response) bool {
	return (r.WantsCORS && response.MayLackCORS) || r.mayLockOut(response) || c.broadcasts.predates(r.URL, response)
}

// Lookup returns the response for r if that needs no wait for the origin, or nil.
func (c *Cache) Lookup(r *Request, now time.Time) *Entry {
	if part, span, ok := r.inFile(); ok {
		return storedSpan(part, span, func(r *Request) *Entry { return c.Lookup(r, now) })
	}
	o, _, _ := c.find(r)
	if o == nil {
		return nil
	}
	if !c.usable(r, o, now) {
		o.Close()
		return nil
	}
	return storedEntry(o)
}

// usable begins to revalidate an object that may be served while that goes on.
func (c *Cache) usable(r *Request, o *store.Object, now time.Time) bool {
	if o.Response.OpenedByOperator && !r.Preloads { // the origin would refuse most who ask it
		return true
	}
	d, doubted := &r.Directives, c.inDoubt(r, o.Response)
	if (!doubted && o.Response.Satisfies(d, now)) ||
		(o.Response.Preloaded && !r.Preloads && c.Origins.Down(r.Address)) {
		return true
	}
	meanwhile := o.Response.Staleness(now) < o.Response.StaleWhileRevalidate ||
		(isOpenToAll(r, o.Response) && o.Response.Lifetime > 0 && !r.Background)
	if doubted || d.NoCache || d.MaxAge != httpcache.Absent || d.MinFresh != httpcache.Absent || !meanwhile {
		return false
	}
	refresh := *r
	refresh.Background, refresh.Meter = true, nil
	refresh.Need.Class = max(refresh.Need.Class, backhaul.Ahead)
	if isOpenToAll(r, o.Response) { // it must not become guarded, because the origin may go away at any time
		refresh.Header = func() httpcache.Header { return r.Header().WithoutCredentials() }
	}
	reader, _ := c.join(&refresh, o.Key, o, true)
	reader.close()
	return true
}
