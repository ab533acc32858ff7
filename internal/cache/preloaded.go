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

// preloadedPatience is how long a viewer waits for the origin to confirm what was preloaded.
const preloadedPatience = 2 * time.Second

// MarkPreloaded marks what is stored for r, and returns its key. It reports false if that is not on disk.
// omitted is for a manifest. Of two marks, only the renditions that both omit stay omitted.
func (c *Cache) MarkPreloaded(r *Request, omitted []string) (store.Key, bool) {
	e := c.Peek(r)
	if e == nil {
		return store.Key{}, false
	}
	defer e.Close()
	o := e.Object
	marked := *o.Response
	if marked.Preloaded {
		omitted = slices.DeleteFunc(slices.Clone(omitted), func(id string) bool { return !slices.Contains(marked.Omitted, id) })
	}
	if !marked.Preloaded || len(omitted) != len(marked.Omitted) {
		marked.Preloaded, marked.Omitted = true, omitted
		c.Store.Refresh(o, &marked)
	}
	return o.Key, c.Store.Has(o.Key)
}

func (r *Request) withPatienceFor(stale *httpcache.Response) *Request {
	if !isOpenToAll(r, stale) || r.Background {
		return r
	}
	hurried := *r
	hurried.Patience = min(cmp.Or(r.Patience, preloadedPatience), preloadedPatience)
	return &hurried
}

// isOpenToAll reports whether a response was preloaded without credentials, so that the origin would have given it to anyone.
func isOpenToAll(r *Request, response *httpcache.Response) bool {
	return response.Preloaded && !response.Credentialed && response.Span == r.span && r.slice == 0
}

// lastResort returns what was preloaded for r's URL, whatever it varies on, in place of a stale object, which may be nil.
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
		if o := f.cache.Store.Get(f.key); o != nil {
			defer o.Close()
			doubted := *o.Response
			doubted.Lifetime, doubted.StaleWhileRevalidate = 0, 0
			if o.Response.Lifetime > 0 && o.Response.Staleness(time.Now()) >= 0 {
				f.cache.Store.Refresh(o, &doubted)
			}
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
