package cache

import (
	"cmp"
	"slices"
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
	if !stale.Preloaded || r.Background {
		return r
	}
	hurried := *r
	hurried.Patience = min(cmp.Or(r.Patience, preloadedPatience), preloadedPatience)
	return &hurried
}

// isLastResort reports whether a response may answer a request that its Vary does not select. That
// holds while the origin is down, for what was preloaded without credentials, and so is open to anyone.
func (c *Cache) isLastResort(r *Request, response *httpcache.Response) bool {
	return response.Preloaded && !response.Credentialed && response.Piece == r.piece && c.Origins.Down(r.Address)
}

func (c *Cache) hasLastResort(r *Request) bool {
	o := c.open(r.key())
	if o == nil {
		return false
	}
	defer o.Close()
	return c.isLastResort(r, o.Response)
}
