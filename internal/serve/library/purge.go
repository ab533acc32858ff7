package library

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"

	"github.com/nearhit/nearhit/internal/cache/store"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Purge is [Library.PurgeHere] at every edge of the fleet.
func (l *Library) Purge(kind, target string) (int, error) {
	if l.Fleet != nil {
		l.Fleet.Purge(kind, target)
	}
	return l.PurgeHere(kind, target)
}

// PurgeHere removes what is stored for a "url", a "prefix" or a "title", and returns the number of objects.
func (l *Library) PurgeHere(kind, target string) (count int, err error) {
	switch kind {
	case "prefix":
		count, err = l.purgePrefix(target)
	case "title":
		count, err = l.purgeTitle(target)
	default:
		count, err = l.purgeURL(target)
	}
	l.fileChanges.Add(1)
	return count, errors.Join(err, l.Store.SyncFolders())
}

// InvalidateAfterWrite is for a URL that a request such as POST has just changed, and those
// at the same origin that its response names (RFC 9111, section 4.4).
func (l *Library) InvalidateAfterWrite(url string, response httpcache.Header) {
	site, _, _ := manifest.SplitURL(url)
	urls := []string{url, l.Key(manifest.Resolve(url, response.Get("Location"))), l.Key(manifest.Resolve(url, response.Get("Content-Location")))}
	for _, url := range slices.Compact(urls) {
		if !strings.HasPrefix(url, site+"/") {
			continue
		}
		if l.Fleet != nil && l.Fleet.Holds(store.KeyOf(url)) { // or every beacon would count as a purge
			l.distrustNeighbours(url)
		}
		l.invalidate(url)
	}
}

// invalidate removes what is stored or being fetched under a cache key, and returns the number of objects.
func (l *Library) invalidate(url string) int {
	matches := func(other string) bool { return other == url }
	l.Cache.DropFetches(matches)
	l.Catalog.Changed(url)
	return l.Cache.Forget(matches) + l.Store.Invalidate(url)
}

func (l *Library) purgeURL(target string) (int, error) {
	url, err := l.keyOfTarget(target)
	if err != nil {
		return 0, err
	}
	l.distrustNeighbours(url)
	return l.invalidate(url), nil
}

func (l *Library) keyOfTarget(target string) (string, error) {
	address, err := l.AddressOfTarget(target)
	return l.WithoutIgnored(address), err
}

// AddressOfTarget takes a path, or a URL at the edge or at an origin.
func (l *Library) AddressOfTarget(target string) (string, error) {
	host, path := "", target
	if strings.Contains(target, "://") && !strings.HasPrefix(target, "/") {
		site, sitePath, query := manifest.SplitURL(target)
		if own := l.Origins.Own(site + sitePath + query); l.Origins.Name(own) != strings.TrimSuffix(own, query) {
			return own, nil
		}
		_, host, _ = strings.Cut(site, "://")
		path = sitePath + query
	}
	address, err := l.Origins.Address(host, path)
	if errors.Is(err, origin.ErrNoRoute) {
		return "", fmt.Errorf("%w: %.200q; give a path that starts with /, or a whole URL", err, target)
	}
	return address, err
}

func (l *Library) purgePrefix(prefix string) (int, error) {
	start, err := l.keyOfTarget(prefix)
	if err != nil {
		return 0, err
	}
	// Stored URLs have no query and no credentials, so a prefix with those purges all that it could stand for.
	start = secret.BlankURL(start)
	return l.purge(func(url string) bool { return strings.HasPrefix(secret.BlankURL(url), start) }), nil
}

func (l *Library) purgeTitle(name string) (int, error) {
	titles := slices.DeleteFunc(l.Catalog.Titles(), func(t *catalog.Title) bool { return t.Name != name })
	if len(titles) == 0 {
		return 0, fmt.Errorf("no title is named %.200q; give the path of a manifest that has passed through", name)
	}
	var ids []uint64
	files := map[string]bool{}
	for _, t := range titles {
		ids = append(ids, t.ID)
		for _, url := range l.Catalog.Files(t) {
			path, _, _ := strings.Cut(l.Key(url), "?")
			files[secret.Blank(path)] = true
		}
	}
	return l.purge(func(url string) bool {
		if path, _, _ := strings.Cut(url, "?"); files[secret.Blank(path)] {
			return true
		}
		m, ok := l.Catalog.Find(url, time.Now(), func() []uint64 { return ids })
		return ok && slices.Contains(ids, m.Set.Title.ID)
	}), nil
}

func (l *Library) purge(matches func(url string) bool) int {
	if l.Fleet != nil {
		l.Fleet.Distrust(matches)
	}
	l.Cache.DropFetches(matches)
	l.Catalog.ChangedAll(matches)
	return l.Cache.Forget(matches) + l.Store.Purge(func(r *httpcache.Response) bool { return matches(r.URL) })
}
