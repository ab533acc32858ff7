package cache

import (
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
)

// Live manifests change too often to be worth a file, and others hold tokens that must not reach the disk. These are
// kept in memory alone.
const volatileBytes, volatileOverheadBytes = 32 << 20, 8 << 10

type volatileObject struct {
	url    string
	object *store.Object
}

// open returns what is held under a key, or nil.
func (c *Cache) open(key store.Key) *store.Object {
	if o := c.Store.Get(key); o != nil {
		return o
	}
	return c.inMemory(key)
}

// inMemory returns a fresh object that is held in memory alone, or nil. It need not be closed.
func (c *Cache) inMemory(key store.Key) *store.Object {
	if v, ok := c.volatile.Get(key); ok && v.object.Response.Staleness(time.Now()) < 0 {
		return v.object
	}
	return nil
}

// keepInMemory holds the flight's manifest for as long as it is fresh.
func (f *flight) keepInMemory() {
	c := f.cache
	f.committing.Lock()
	defer f.committing.Unlock()
	if c.Store.Has(f.key) {
		c.Store.Remove(f.key)
	}
	if !f.dropped {
		object := &store.Object{Key: f.key, Version: store.VersionOf(f.text), Response: f.response, Bytes: f.text}
		c.volatile.Add(f.key, volatileObject{f.url, object}, int64(len(f.text))+volatileOverheadBytes)
	}
}

// Forget is for a purge: it removes what is held in memory alone for the URLs that match, and returns the number of
// objects.
func (c *Cache) Forget(matches func(url string) bool) (count int) {
	for _, key := range c.volatile.Keys() {
		if v, ok := c.volatile.Get(key); ok && matches(v.url) {
			c.volatile.Remove(key)
			count++
		}
	}
	return count
}
