package cache

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// PreloadedPatience is how long a viewer waits for the origin to confirm what was preloaded.
const PreloadedPatience = 2 * time.Second

// MarkPreloaded marks a stored object, and reports false if there is none. The other arguments are as in
// httpcache.Response.
func (c *Cache) MarkPreloaded(key store.Key, openedByOperator bool, holders []string) bool {
	c.amend(key, func(o *store.Object, r *httpcache.Response) bool {
		r.Preloaded, r.OpenedByOperator = true, openedByOperator
		if len(holders) > 0 {
			r.Holders = holders
		}
		old := o.Response
		return !old.Preloaded || old.OpenedByOperator != r.OpenedByOperator || !slices.Equal(old.Holders, r.Holders)
	})
	return c.Store.Has(key)
}

// EntryOf returns an entry for a body that is in no store.
func EntryOf(key store.Key, response *httpcache.Response, body []byte) *Entry {
	return storedEntry(&store.Object{Key: key, Version: store.VersionOf(body), Response: response, Bytes: body})
}

// Doubt has each viewer wait for the origin's word on an object. It is still served while the origin is away.
func (c *Cache) Doubt(key store.Key) {
	c.amend(key, func(o *store.Object, r *httpcache.Response) bool {
		r.Lifetime, r.StaleWhileRevalidate = 0, 0
		return o.Response.Lifetime > 0
	})
}

// dropStale is for an answer that cannot take the stored one's place. That says nothing of a preloaded object if it may
// be about the viewer.
func (f *flight) dropStale() {
	gone := f.status == http.StatusNotFound || f.status == http.StatusGone
	switch preloaded := f.stale.Response.Preloaded; {
	case preloaded && (f.response.Credentialed || f.response.Header.Get("Set-Cookie") != "") && !gone:
	case preloaded && f.response.Credentialed:
		f.cache.Doubt(f.key)
	case f.cache.Store.Ledger.IsPinned(f.key):
		f.keepOutdated(gone)
	default:
		f.cache.Store.Remove(f.key)
	}
}

func (f *flight) keepOutdated(tell bool) {
	f.cache.Doubt(f.key)
	if tell && f.cache.Outdated != nil {
		f.cache.Outdated(f.key)
	}
}

// wouldMixVersions keeps a pinned title whole when its origin has published other bytes under the same names, or stores
// an error.
func (f *flight) wouldMixVersions(fill *store.Fill) bool {
	if f.response.Manifest || !f.cache.Store.Ledger.IsPinned(f.key) {
		return false
	}
	o := f.cache.Store.Get(f.key)
	if o == nil {
		return false
	}
	defer o.Close()
	succeeded := f.response.Status < http.StatusMultipleChoices
	if succeeded && (f.preloads || (o.Version == fill.Version && f.response.Preloaded)) {
		return false
	}
	f.keepOutdated(o.Version != fill.Version && !f.response.Credentialed)
	return true
}

// mustStage reports whether a body is another version of an object that a preloaded title still needs, or has lost.
func (f *flight) mustStage(fill *store.Fill) bool {
	if f.stages == nil || !f.stages(fill.Key()) {
		return false
	}
	o := f.cache.Store.Get(fill.Key())
	if o == nil {
		return true
	}
	defer o.Close()
	return o.Version != fill.Version || validatorOf(o.Response) != validatorOf(f.response)
}

func (r *Request) withPatienceFor(stale *httpcache.Response) *Request {
	if !isOpenToAll(r, stale) || r.Background {
		return r
	}
	hurried := *r
	hurried.Patience = min(cmp.Or(r.Patience, PreloadedPatience), PreloadedPatience)
	return &hurried
}

// isOpenToAll reports whether a response was preloaded, and the origin would have given it to anyone.
func isOpenToAll(r *Request, response *httpcache.Response) bool {
	isOpen := !response.IsGuarded() && !response.VariesOnCredentials()
	return response.Preloaded && isOpen && r.asksForPartIn(response)
}

// lastResort returns what was preloaded for r's URL, whatever it varies on, in place of a stale object, which may be
// nil.
func (c *Cache) lastResort(r *Request, stale *store.Object) *store.Object {
	o := c.open(r.key())
	if o != nil && !isOpenToAll(r, o.Response) { // a viewer's variant was stored first
		anonymous := *r
		anonymous.Header = func() httpcache.Header { return nil }
		o.Close()
		o = c.open(anonymous.variantKey(o.Response))
	}
	if o == nil {
		return stale
	}
	if isOpenToAll(r, o.Response) {
		o, stale = stale, o
	}
	if o != nil {
		o.Close()
	}
	return stale
}

var errPortal = errors.New("a page or a redirect came in place of what was preloaded; the link may want a login")

// guardPreloaded looks at the answer to a request that was to confirm a preloaded object.
func (f *flight) guardPreloaded(e *httpcache.Exchange) error {
	if f.stale == nil || !f.stale.Response.Preloaded {
		return nil
	}
	isPage := func(h httpcache.Header) bool {
		return strings.Contains(strings.ToLower(h.Get("Content-Type")), "text/html")
	}
	switch e.Status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusUnavailableForLegalReasons:
		// One viewer's bad token must not delete it. But from now on, each viewer waits for the origin's word.
		if f.stale.Response.Staleness(time.Now()) >= 0 {
			f.cache.Doubt(f.key)
		}
	case http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusNetworkAuthenticationRequired:
		return errPortal
	case http.StatusOK:
		if isPage(e.Header) && !isPage(f.stale.Response.Header) {
			return errPortal
		}
	}
	return nil
}
