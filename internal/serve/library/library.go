// Package library is what an edge holds and knows, as requests and background work share it:
// the store, the origins, the neighbours, and the titles learnt from manifests. It knows no viewer.
package library

import (
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

// Config holds what shapes cache keys and stored manifests, and so cannot change while an edge runs.
type Config struct {
	Origins           *origin.Client
	IgnoredParameters []string
	AskForCMCD        bool
	SplitRanges       bool // see manifest.Splitter
	Logger            *slog.Logger
}

// A Library is safe for concurrent use once its exported fields are set.
type Library struct {
	Config
	Catalog *catalog.Catalog
	Store   *store.Store
	Cache   *cache.Cache
	Agent   *agent.Agent
	Fleet   *fleet.Member // nil for an edge alone

	shapes    *lru.Table[shapeKey, *Shape]
	rendered  *lru.Table[objectVersion, *Rendering]
	inquiries *lru.Table[store.Key, *inquiry]
	// fileChanges rises when a file may have been replaced, which outdates the byte ranges read from its index.
	fileChanges  atomic.Uint64
	routeChanges atomic.Uint64
}

type objectVersion struct {
	key store.Key
	store.Version
	routes uint64 // how often they had changed when a manifest was rewritten by them
}

// New returns a library that lacks its catalog, store, cache and agent.
func New(config Config) *Library {
	const shapeBytes, renderedBytes, maxInquiries = 32 << 20, 48 << 20, 50_000
	return &Library{
		Config: config, shapes: lru.New[shapeKey, *Shape](shapeBytes, nil),
		rendered: lru.New[objectVersion, *Rendering](renderedBytes, nil), inquiries: lru.New[store.Key, *inquiry](maxInquiries, nil),
	}
}

// Key is the one way from a URL to its cache key, for requests, manifests, prefetches and purges.
func (l *Library) Key(url string) string { return l.WithoutIgnored(l.Origins.Own(url)) }

// WithoutIgnored is Key for an address that names its origin as the routes do.
func (l *Library) WithoutIgnored(address string) string {
	return manifest.WithoutParameters(address, func(name string) bool {
		return name == "CMCD" || slices.Contains(l.IgnoredParameters, name)
	})
}

// Name returns a URL as it may be shown and logged.
func (l *Library) Name(url string) string { return secret.Blank(l.Origins.Name(url)) }

// RequestLike returns a request for another address, with a viewer's fields.
func (l *Library) RequestLike(address string, header httpcache.Header) *cache.Request {
	address = l.Origins.Own(address)
	return &cache.Request{
		Address: address, URL: l.WithoutIgnored(address), Header: func() httpcache.Header { return header }, Directives: httpcache.ParseDirectives(""),
	}
}

// Credentials are what the edge needs to ask the origin in a viewer's name.
type Credentials struct {
	Header httpcache.Header
	tokens string // the viewer's parameters that are left out of the cache key
}

// Any reports whether the origin could tell this viewer from others.
func (c Credentials) Any() bool { return c.tokens != "" || len(c.Header.Credentials()) > 0 }

// CredentialsOf returns those of a viewer who has asked for address.
func (l *Library) CredentialsOf(address string, header httpcache.Header) Credentials {
	_, tokens, _ := strings.Cut(manifest.WithoutParameters(address, func(name string) bool { return !slices.Contains(l.IgnoredParameters, name) }), "?")
	return Credentials{header, tokens}
}

// RequestAs returns the request that a viewer would make for a cache key.
func (l *Library) RequestAs(viewer Credentials, url string) *cache.Request {
	switch {
	case viewer.tokens == "":
	case strings.Contains(url, "?"):
		url += "&" + viewer.tokens
	default:
		url += "?" + viewer.tokens
	}
	return l.RequestLike(url, viewer.Header)
}

// PlaceOf returns where a segment lies, for eviction.
func PlaceOf(m *catalog.Match) cachepolicy.Place {
	return cachepolicy.Place{Title: m.Set.Title.Audience, PositionSec: m.PositionSec(), Live: m.Live}
}

// UnixSec returns a time as the decision core takes it.
func UnixSec(t time.Time) float64 { return float64(t.UnixMicro()) / 1e6 }
