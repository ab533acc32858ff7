package cache

import (
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// refusals count the responses that were not stored, and keep the log from saying the same again and again.
type refusals struct {
	counts map[httpcache.Refusal]*atomic.Int64
	toldAt *lru.Table[string, time.Time] // by reason and top folder
	recent *lru.Table[Uncached, time.Time]
}

// An Uncached is media that has been fetched but not stored.
type Uncached struct {
	Audience uint64 // of its title, if that is known
	Folder   string // otherwise
	Why      httpcache.Refusal
}

// UncachedSince returns what has been refused after a time.
func (c *Cache) UncachedSince(start time.Time) []Uncached {
	return slices.DeleteFunc(c.refusals.recent.Keys(), func(u Uncached) bool {
		at, _ := c.refusals.recent.Get(u)
		return at.Before(start)
	})
}

func (r *refusals) init() {
	r.counts, r.toldAt = map[httpcache.Refusal]*atomic.Int64{}, lru.New[string, time.Time](1024, nil)
	r.recent = lru.New[Uncached, time.Time](256, nil)
	for _, why := range httpcache.Refusals() {
		r.counts[why] = &atomic.Int64{}
	}
}

// NotStored returns how many responses have not been stored, by reason.
func (c *Cache) NotStored() map[string]int64 {
	counts := map[string]int64{}
	for why, count := range c.refusals.counts {
		counts[string(why)] = count.Load()
	}
	return counts
}

// noteRefusal logs only for media, which an operator expects to be cached.
func (f *flight) noteRefusal() {
	const quietFor = time.Hour
	c, why := f.cache, f.refusal
	c.refusals.counts[why].Add(1)
	replaced := why == httpcache.Page || (f.status/100 == 3 && manifest.NamedLikeMedia(f.url, ""))
	if (!f.response.Media || why == httpcache.BadStatus || why == httpcache.RequestNoStore) && !replaced {
		return
	}
	name := secret.Blank(c.Origins.Name(f.url))
	uncached := Uncached{Audience: f.place.Title, Why: why}
	if uncached.Audience == 0 {
		uncached.Folder = path.Dir(name)
	}
	c.refusals.recent.Add(uncached, time.Now(), 1)
	topFolder, _, _ := strings.Cut(strings.TrimPrefix(path.Dir(name), "/"), "/")
	if at, told := c.refusals.toldAt.Get(string(why) + topFolder); !told || time.Since(at) > quietFor {
		c.refusals.toldAt.Add(string(why)+topFolder, time.Now(), 1)
		c.Logger.Warn("media is not being cached: "+why.Advice(), "object", name)
	}
}
