package cache

import (
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// broadcasts follow live manifests, because an encoder that restarts uses its names again.
//
// A stored segment is trusted only if it was asked for since the edge has been
// following its broadcast without a break. An older one must be confirmed by the origin.
type broadcasts struct {
	mu       sync.Mutex // is held while a manifest is taken in
	followed *lru.Table[string, broadcast]
	stems    *lru.Table[string, stem] // by manifest.Stem of the segments' URLs
	growing  *lru.Table[string, struct{}]
	anyLive  atomic.Bool // spares an edge without live titles the lookups
}

type broadcast struct {
	mark    manifest.Mark
	seenAt  time.Time
	sinceMS int64
	growing []string
}

type stem struct {
	sinceMS int64
	live    bool
}

func (b *broadcasts) init() {
	const maxBroadcasts, maxStems = 20_000, 100_000
	b.followed, b.stems, b.growing = lru.New[string, broadcast](maxBroadcasts, nil),
		lru.New[string, stem](maxStems, nil), lru.New[string, struct{}](maxBroadcasts, nil)
}

func (b *broadcasts) stemOf(url string) (s stem) {
	if b.anyLive.Load() {
		s, _ = b.stems.Get(stemKey(url))
	}
	return s
}

// stemKey gives a playlist's blocking reloads, which are numbered in their query, a stem of their own.
func stemKey(url string) string {
	if path, _, _ := strings.Cut(url, "?"); isBlockingReload(url) {
		return path + "?"
	}
	return manifest.Stem(url)
}

func isBlockingReload(url string) bool { return strings.Contains(url, "_HLS_msn=") }

// predates reports whether a response may be of an earlier broadcast.
func (b *broadcasts) predates(url string, r *httpcache.Response) bool {
	return r.AskedUnixMS < b.stemOf(url).sinceMS && (!r.Manifest || isBlockingReload(url))
}

// isGrowing reports whether a live manifest lists ranges of a file that is still being written.
func (b *broadcasts) isGrowing(url string) bool {
	if !b.anyLive.Load() {
		return false
	}
	path, _, _ := strings.Cut(url, "?")
	_, ok := b.growing.Get(path)
	return ok
}

func (f *flight) broadcastName(doc *manifest.Document) string {
	name, _, _ := strings.Cut(f.url, "?")
	if urls := doc.MediaURLs(1); doc.Playlist != nil && len(urls) > 0 {
		folder, _, _ := strings.Cut(urls[0], "?")
		name += folder[:strings.LastIndexByte(folder, '/')+1] // a query can choose among channels
	}
	return name
}

// continuesBroadcast reports whether a manifest goes on from the last one that the edge has seen of it.
func (f *flight) continuesBroadcast(doc *manifest.Document, received time.Time) bool {
	before, known := f.cache.broadcasts.followed.Get(f.broadcastName(doc))
	return known && doc.Continues(before.mark, received.Sub(before.seenAt))
}

// follow takes in a manifest that has just come from the origin.
func (f *flight) follow(doc *manifest.Document, received time.Time) {
	const newest = 64 // the others' stems were noted when they were new
	c, b := f.cache, &f.cache.broadcasts
	path, _, _ := strings.Cut(f.url, "?")
	name := f.broadcastName(doc)
	b.mu.Lock()
	defer b.mu.Unlock()
	before, known := b.followed.Get(name)
	if !doc.Live && !known {
		return
	}
	b.anyLive.Store(true)
	now := broadcast{mark: doc.Mark(), seenAt: received, sinceMS: before.sinceMS, growing: doc.GrowingFiles()}
	urls := doc.MediaURLs(newest)
	ahead := func(ms int64) bool { return ms > received.UnixMilli()+1000 } // the clock has gone back
	if !known || ahead(before.sinceMS) || !doc.Continues(before.mark, received.Sub(before.seenAt)) {
		now.sinceMS, urls = received.UnixMilli()+1, doc.MediaURLs(math.MaxInt)
		time.Sleep(time.Until(time.UnixMilli(now.sinceMS))) // so that no millisecond has requests of both broadcasts
		f.response.AskedUnixMS = now.sinceMS                // the manifest itself is of the new broadcast
		if known && c.Restarted != nil {
			urls = append(urls, c.Restarted(f.address)...)
		}
	}
	for _, url := range append(urls, path+"?_HLS_msn=") {
		key := stemKey(c.Key(url))
		old, _ := b.stems.Get(key)
		if ahead(old.sinceMS) {
			old.sinceMS = 0
		}
		if old.sinceMS < now.sinceMS || old.live != doc.Live {
			b.stems.Add(strings.Clone(key), stem{max(old.sinceMS, now.sinceMS), doc.Live}, 1)
		}
	}
	for i, url := range now.growing {
		now.growing[i], _, _ = strings.Cut(c.Key(url), "?")
		b.growing.Add(now.growing[i], struct{}{}, 1)
	}
	for _, url := range before.growing {
		if !slices.Contains(now.growing, url) {
			b.growing.Remove(url)
		}
	}
	b.followed.Add(name, now, 1)
}
