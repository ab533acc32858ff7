package library

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/preloads"

	"github.com/nearhit/nearhit/internal/cache/store"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A Purger removes objects from the store, from fetches in progress, and from what the catalog has learnt of them.
type Purger struct {
	keys     *Keys
	cache    *cache.Cache
	catalog  *catalog.Catalog
	preloads *preloads.Registry
	fleet    *fleet.Member
}

// NewPurger takes a nil member for an edge alone.
func NewPurger(
	keys *Keys, c *cache.Cache, titles *catalog.Catalog, preloaded *preloads.Registry, member *fleet.Member,
) *Purger {
	return &Purger{keys, c, titles, preloaded, member}
}

// Purge is [Purger.PurgeHere] at every edge of the fleet.
func (p *Purger) Purge(kind, target string) (int, error) {
	if p.fleet != nil {
		p.fleet.Purge(kind, target)
	}
	return p.PurgeHere(kind, target)
}

// PurgeHere removes what is stored for a "url", a "prefix" or a "title", and returns the number of objects.
func (p *Purger) PurgeHere(kind, target string) (count int, err error) {
	switch kind {
	case "prefix":
		count, err = p.purgePrefix(target)
	case "title":
		count, err = p.purgeTitle(target)
	default:
		count, err = p.purgeURL(target)
	}
	return count, errors.Join(err, p.cache.Store.SyncFolders())
}

// InvalidateAfterWrite is for a URL that a request such as POST has just changed, and those
// at the same origin that its response names (RFC 9111, section 4.4).
func (p *Purger) InvalidateAfterWrite(url string, response httpcache.Header) {
	site, _, _ := manifest.SplitURL(url)
	urls := []string{
		url, p.keys.Of(manifest.Resolve(url, response.Get("Location"))),
		p.keys.Of(manifest.Resolve(url, response.Get("Content-Location"))),
	}
	for _, url := range slices.Compact(urls) {
		if !strings.HasPrefix(url, site+"/") {
			continue
		}
		kept := slices.DeleteFunc(p.cache.Store.Family(url), func(key store.Key) bool {
			return !p.cache.Store.Ledger.IsPinned(key)
		})
		if len(kept) > 0 {
			for _, key := range kept { // no viewer can remove a pin
				p.cache.Doubt(key)
			}
			continue
		}
		if p.fleet != nil && p.fleet.Holds(store.KeyOf(url)) { // or every beacon would count as a purge
			p.distrustNeighbours(url)
		}
		p.invalidate(url)
	}
}

// invalidate removes what is stored or being fetched under a cache key, and returns the number of objects.
func (p *Purger) invalidate(url string) int {
	matches := func(other string) bool { return other == url }
	p.cache.DropFetches(matches)
	count := p.cache.Forget(matches) + p.cache.Store.Invalidate(url)
	if count > 0 { // or every beacon would have all manifests split again
		p.catalog.Purged(url)
	}
	return count
}

func (p *Purger) purgeURL(target string) (int, error) {
	url, err := p.keyOfTarget(target)
	if err != nil {
		return 0, err
	}
	p.distrustNeighbours(url)
	defer p.catalog.Purged(url) // also if it had been evicted
	return p.invalidate(url), p.preloads.Forget(p.cache.Store, func(title string) bool { return title == url })
}

func (p *Purger) keyOfTarget(target string) (string, error) {
	address, err := p.keys.AddressOfTarget(target)
	return p.keys.OfAddress(address), err
}

func (p *Purger) purgePrefix(prefix string) (int, error) {
	start, err := p.keyOfTarget(prefix)
	if err != nil {
		return 0, err
	}
	// Stored URLs have no query and no credentials, so a prefix with those purges all that it could stand for.
	start = secret.BlankURL(start)
	matches := func(url string) bool { return strings.HasPrefix(secret.BlankURL(url), start) }
	return p.purge(matches), p.preloads.Forget(p.cache.Store, matches)
}

func (p *Purger) purgeTitle(name string) (int, error) {
	titles := p.catalog.Named(name)
	preloaded, err := p.preloads.Purge(p.cache.Store, func(t *preloads.Title) bool { return t.Name == name })
	if len(titles) == 0 { // it may be a plain file
		count := preloaded + p.purge(func(url string) bool { return p.keys.Name(url) == name })
		if count == 0 && err == nil {
			err = fmt.Errorf("no title is named %.200q; give the path of a manifest or a video file that is cached",
				name)
		}
		return count, err
	}
	var ids []uint64
	files := map[string]bool{}
	for _, t := range titles {
		ids = append(ids, t.ID)
		for _, url := range p.catalog.Files(t) {
			path, _, _ := strings.Cut(p.keys.Of(url), "?")
			files[secret.Blank(path)] = true
		}
	}
	return preloaded + p.purge(func(url string) bool {
		if path, _, _ := strings.Cut(url, "?"); files[secret.Blank(path)] {
			return true
		}
		m, ok := p.catalog.FindLoaded(url, time.Now(), func() []uint64 { return ids })
		return ok && slices.Contains(ids, m.Set.Title.ID)
	}), err
}

func (p *Purger) purge(matches func(url string) bool) int {
	if p.fleet != nil {
		p.fleet.Distrust(matches)
	}
	p.cache.DropFetches(matches)
	defer p.catalog.PurgedAll(matches)
	return p.cache.Forget(matches) + p.cache.Store.Purge(func(r *httpcache.Response) bool { return matches(r.URL) })
}

// distrustNeighbours refuses the copies of a URL that neighbours have now.
func (p *Purger) distrustNeighbours(url string) {
	if p.fleet != nil {
		p.fleet.Distrust(func(other string) bool { return other == url })
	}
}
