package edge

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

func (s *Server) invalidate(url string) int {
	s.catalog.Changed(url)
	return s.store.Invalidate(url)
}

// keyOfTarget takes a path, or a URL at the edge or at an origin.
func (s *Server) keyOfTarget(target string) (string, error) {
	host, path := "", target
	if strings.Contains(target, "://") && !strings.HasPrefix(target, "/") {
		site, sitePath, query := manifest.SplitURL(target)
		if own := s.origins.Own(site + sitePath + query); s.origins.Name(own) != strings.TrimSuffix(own, query) {
			return s.withoutIgnored(own), nil
		}
		_, host, _ = strings.Cut(site, "://")
		path = sitePath + query
	}
	address, err := s.origins.Address([]byte(host), []byte(path))
	if errors.Is(err, origin.ErrNoRoute) {
		return "", fmt.Errorf("%w: %.200q; give a path that starts with /, or a whole URL", err, target)
	}
	return s.withoutIgnored(address), err
}

// PurgeURL removes all that is stored for a path or URL, and returns the number of objects.
// In a fleet, every purge is passed on to the other edges.
func (s *Server) PurgeURL(target string) (int, error) { return s.purgeEverywhere("url", target) }

// PurgePrefix removes every object whose path or URL starts with prefix.
func (s *Server) PurgePrefix(prefix string) (int, error) { return s.purgeEverywhere("prefix", prefix) }

// PurgeTitle removes a title's manifests, init segments and media segments. name is as in the decision log.
func (s *Server) PurgeTitle(name string) (int, error) { return s.purgeEverywhere("title", name) }

func (s *Server) purgeEverywhere(kind, target string) (int, error) {
	if s.fleet != nil {
		s.fleet.Purge(kind, target)
	}
	return s.purgeHere(kind, target)
}

func (s *Server) purgeHere(kind, target string) (int, error) {
	switch kind {
	case "prefix":
		return s.purgePrefix(target)
	case "title":
		return s.purgeTitle(target)
	}
	return s.purgeURL(target)
}

func (s *Server) purgeURL(target string) (int, error) {
	url, err := s.keyOfTarget(target)
	if err != nil {
		return 0, err
	}
	s.distrustNeighbours(url)
	s.cache.DropFetches()
	return s.invalidate(url), nil
}

func (s *Server) purgePrefix(prefix string) (int, error) {
	start, err := s.keyOfTarget(prefix)
	if err != nil {
		return 0, err
	}
	return s.purge(func(url string) bool { return strings.HasPrefix(url, start) }), nil
}

func (s *Server) purgeTitle(name string) (int, error) {
	titles := slices.DeleteFunc(s.catalog.Titles(), func(t *catalog.Title) bool { return t.Name != name })
	if len(titles) == 0 {
		return 0, fmt.Errorf("no title is named %.200q; give the path of a manifest that has passed through", name)
	}
	var ids []uint64
	files := map[string]bool{}
	for _, t := range titles {
		ids = append(ids, t.ID)
		for _, url := range s.catalog.Files(t) {
			path, _, _ := strings.Cut(s.cacheKey(url), "?")
			files[path] = true
		}
	}
	return s.purge(func(url string) bool {
		if path, _, _ := strings.Cut(url, "?"); files[path] {
			return true
		}
		m, ok := s.catalog.Find(url, time.Now(), func() []uint64 { return ids })
		return ok && slices.Contains(ids, m.Set.Title.ID)
	}), nil
}

func (s *Server) purge(matches func(url string) bool) int {
	if s.fleet != nil {
		s.fleet.Distrust(matches)
	}
	s.cache.DropFetches()
	return s.store.Purge(func(r *httpcache.Response) bool {
		if !matches(r.URL) {
			return false
		}
		s.catalog.Changed(r.URL)
		return true
	})
}
