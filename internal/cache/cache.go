// Package cache is a shared HTTP cache between the store and the origins: it
// finds, revalidates or fetches a response, and lets all who want an object read
// one fetch of it as it arrives. It reads manifests only to learn how long they and their
// segments hold, and never chooses among renditions.
package cache

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/readmap"
	"github.com/nearhit/nearhit/internal/base/task"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// ErrNotCached is returned for an only-if-cached request that the store cannot answer.
var ErrNotCached = errors.New("not cached, and the request says only-if-cached")

// ErrLate is returned when the first byte has not come within a request's Patience. The fetch goes on.
var ErrLate = errors.New("the origin's first byte is late")

var errJustStored = errors.New("a fetch ended after the store was looked at")

// Config sets up a Cache.
type Config struct {
	Store   *store.Store
	Origins *origin.Client
	Policy
	MaxObjectBytes int64
	Logger         *slog.Logger
	// Stored, if set, is called after a whole object has been stored under a URL.
	Stored func(url string)
	// Replaced, if set, is called when a range shows that its file has changed.
	Replaced func(url string)
	// Outdated, if set, is called when the origin no longer has the bytes of a pinned object, which stays.
	Outdated func(store.Key)
	// Key, if set, turns a URL in a manifest into its cache key.
	Key func(url string) string
	// Restarted, if set, is called when a live manifest may be of another broadcast than before.
	// It returns further URLs of that broadcast, whose like are then doubted too.
	Restarted func(manifestAddress string) (urls []string)
}

// A Cache is safe for concurrent use.
type Cache struct {
	Config
	// Guard may be set before the cache is used.
	Guard  Guard
	policy atomic.Pointer[Policy] // in place of Config's

	pumps *task.Group

	mu       sync.Mutex
	flights  readmap.Map[store.Key, *flight] // those that further requests may join; reading needs no lock
	running  map[*flight]struct{}
	needed   int       // of those, the ones that do not yield
	neededAt time.Time // when the last of these ended

	volatile   *lru.Table[store.Key, volatileObject]
	broadcasts broadcasts
	files      *lru.Table[string, rangedFile]  // by URL
	mirrored   *lru.Table[string, struct{}]    // folders
	private    *lru.Table[store.Key, struct{}] // see notePrivacy
	refusals   refusals
	twins      twins

	busyUnix                           atomic.Int64 // see LastBusy
	orphans                            atomic.Int64 // fetches that go on without a reader
	originBytes, originErrors, relayed atomic.Int64
}

// New returns a cache, which must be closed.
func New(config Config) *Cache {
	c := &Cache{
		Config:   config,
		pumps:    task.NewGroup(config.Logger),
		flights:  readmap.New[store.Key, *flight](),
		running:  map[*flight]struct{}{},
		volatile: lru.New[store.Key, volatileObject](memory.Scaled(volatileBytes), nil),
		files:    lru.New[string, rangedFile](memory.Scaled(rangedFileBytes), nil),
	}
	const mostFolders, mostPrivate = 10_000, 20_000
	c.private = lru.New[store.Key, struct{}](mostPrivate, nil)
	c.mirrored = lru.New[string, struct{}](mostFolders, nil)
	if c.Key == nil {
		c.Key = c.Origins.Own
	}
	c.SetPolicy(config.Policy)
	c.broadcasts.init()
	c.refusals.init()
	c.twins.init()
	return c
}

// SetPolicy holds for the responses that come from now on. It cannot change IgnoredParameters or Tokens.
func (c *Cache) SetPolicy(p Policy) { c.policy.Store(&p) }

// Close ends the fetches in progress.
func (c *Cache) Close() {
	c.pumps.Close()
	c.Origins.Close()
}

// OriginBytes returns the body bytes received from the origins.
func (c *Cache) OriginBytes() int64 { return c.originBytes.Load() }

// OriginErrors counts the fetches that got no answer, a server error or only part of a body.
func (c *Cache) OriginErrors() int64 { return c.originErrors.Load() }

// QuietFor returns for how long no fetch has been under way but those that yield.
func (c *Cache) QuietFor() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.needed > 0 {
		return 0
	}
	return time.Since(c.neededAt)
}

// Get returns the response for r, as soon as its head is there. When ctx ends, so do the waits for the head
// and for the body, but not the fetch, which others may share.
func (c *Cache) Get(ctx context.Context, r *Request) (*Entry, error) {
	if part, span, ok := r.inFile(); ok {
		return c.getSpan(ctx, part, span)
	}
	stale, key, miss := c.find(r)
	if stale != nil {
		if c.usable(r, stale, time.Now()) {
			return storedEntry(stale), nil
		}
		miss = refusal(stale)
		r = r.withPatienceFor(stale.Response)
	}
	e, err := (*Entry)(nil), ErrNotCached
	if !r.Directives.OnlyIfCached {
		e, err = c.fetch(ctx, r, key, stale)
	}
	if errors.Is(err, errJustStored) {
		again := *r
		again.lookedTwice = true
		return c.Get(ctx, &again)
	}
	failed := ctx.Err() == nil && (err != nil || origin.IsFailure(e.Response.Status))
	if failed && !errors.Is(err, ErrLate) && (stale == nil || !mayStandIn(stale.Response, &r.Directives)) {
		stale = c.lastResort(r, stale)
	}
	switch {
	case stale == nil, err == nil && e.Object == stale:
	case failed && !r.Directives.OnlyIfCached && mayStandIn(stale.Response, &r.Directives) &&
		!c.broadcasts.predates(r.URL, stale.Response):
		standIn := storedEntry(stale)
		standIn.Detail = "origin-failed"
		if e != nil {
			standIn.OriginStatus = e.OriginStatus
			e.Close()
		}
		e, err = standIn, nil
	default:
		stale.Close()
	}
	if err == nil && e.Forward == "" {
		e.Forward = miss
	}
	return e, err
}

func mayStandIn(stale *httpcache.Response, d *httpcache.Directives) bool {
	return stale.Preloaded || (!d.NoCache && stale.Staleness(time.Now()) < stale.StaleIfError)
}

// fetch shares a fetch in progress if its response turns out to suit r, and else makes another.
func (c *Cache) fetch(ctx context.Context, r *Request, key store.Key, stale *store.Object) (*Entry, error) {
	isPrivate := false
	if r.Unhurried {
		_, isPrivate = c.private.Get(key)
	}
	for share := !r.Directives.NoCache && !r.Directives.NoStore && !isPrivate && !r.stages(key); ; share = false {
		reader, joined := c.join(r, key, stale, share)
		if reader == nil {
			return nil, errJustStored
		}
		if err := reader.awaitHead(ctx, r.Patience); err != nil {
			return nil, err
		}
		f := reader.flight
		switch {
		case f.err != nil && (!joined || (!f.background && f.neighbour == nil)):
			reader.close()
			return nil, f.err
		case f.err != nil,
			joined && (!f.response.Storable || f.response.NeedsValidation(time.Now()) || c.inDoubt(r, f.response)):
		case joined && !r.selects(f.response):
			key = r.variantKey(f.response)
		case f.confirmed == nil:
			return &Entry{
				Response:      f.response,
				SizeBytes:     f.sizeBytes,
				OriginStatus:  f.status,
				Collapsed:     joined,
				Stored:        f.storing,
				FromNeighbour: f.neighbour != nil,
				Refusal:       f.refusal,
				reader:        reader,
			}, nil
		case stale != nil && stale.Version == *f.confirmed:
			reader.close()
			e := storedEntry(stale)
			e.Response = f.response
			e.OriginStatus = http.StatusNotModified
			e.Collapsed = joined
			return e, nil
		}
		reader.close()
	}
}

// Forward passes a GET or a HEAD to the origin without looking at the store. The response is not stored.
func (c *Cache) Forward(ctx context.Context, method string, r *Request) (*Entry, error) {
	if part, span, ok := r.inFile(); ok && method == http.MethodGet {
		return c.forwardSpan(ctx, part, span)
	}
	return c.forward(ctx, &flight{method: method, bypass: true}, r)
}

func (c *Cache) forward(ctx context.Context, f *flight, r *Request) (*Entry, error) {
	f.isDisposable = true
	reader := c.begin(f, r)
	if err := reader.awaitHead(ctx, 0); err != nil {
		return nil, err
	}
	if f.err != nil {
		reader.close()
		return nil, f.err
	}
	return &Entry{
		Response:     f.response,
		SizeBytes:    f.sizeBytes,
		OriginStatus: f.status,
		Forward:      "bypass",
		reader:       reader,
	}, nil
}

// Fill fetches r into the store, and returns the bytes that this added.
func (c *Cache) Fill(ctx context.Context, r *Request) (int64, error) {
	e, err := c.Get(ctx, r)
	if err != nil {
		return 0, err
	}
	defer e.Close()
	if !e.Stored {
		return 0, nil
	}
	if err := e.Copy(io.Discard); err != nil || e.Collapsed {
		return 0, err
	}
	return e.reader.arrivedBytes(), nil
}

// Start begins to fetch r into the store, unless it is there or on its way. It does not wait.
func (c *Cache) Start(r Request) {
	if part, _, ok := r.inFile(); ok {
		r = *part
	}
	r.Background = true
	r.Need.Class = max(r.Need.Class, backhaul.Next)
	if reader, _ := c.join(&r, r.key(), nil, true); reader != nil {
		reader.close()
	}
}

// Fetching reports whether the object with a key is being fetched.
func (c *Cache) Fetching(key store.Key) bool {
	_, ok := c.flights.Load(key)
	return ok
}

// DropFetches keeps the fetches in progress whose URL matches from being stored, or shared
// with later requests. Their readers get their bytes all the same.
func (c *Cache) DropFetches(matches func(url string) bool) {
	c.mu.Lock()
	running := slices.Collect(maps.Keys(c.running))
	c.mu.Unlock()
	for _, f := range running {
		if matches(f.url) {
			f.drop()
		}
	}
}

// credit counts a use of an object, for eviction.
func (c *Cache) credit(r *Request) {
	c.Store.Ledger.Credit(r.key(), 1, true, clock.NowSec())
}
