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
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/readmap"
	"github.com/nearhit/nearhit/internal/base/task"

	"github.com/nearhit/nearhit/cachepolicy"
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

// A Meter counts fetches where they cross the backhaul.
type Meter interface {
	// FetchStarted is called before the call that starts the fetch returns. The function that it returns
	// is called once, from any goroutine, when the fetch is over, which may be long after its readers have left.
	FetchStarted() (ended func(Transfer))
}

// A Transfer is how a fetch went.
type Transfer struct {
	SizeBytes  int64
	Wait, Flow time.Duration // until the first byte of the body, and from then on
	Paced      bool          // it was held back for more urgent fetches or, as it was not being stored, by its readers
}

// A Request asks for one whole object.
type Request struct {
	Address string // what the origin is asked for
	URL     string // the cache key
	// Header returns the fields to send on. It is called only when needed, and only before the call it was given to
	// returns.
	Header     func() httpcache.Header
	Directives httpcache.Directives
	Place      cachepolicy.Place
	// HasToken says that Address has a viewer's token, which URL leaves out.
	HasToken bool
	// WantsCORS says that the viewer needs the origin's CORS fields.
	WantsCORS bool
	// Background says that no viewer is waiting for it.
	Background bool
	// Watching says that its viewer has lately been sent video. An overloaded edge refuses others first.
	Watching bool
	// Preloads lets the response take the place of a pinned one with other bytes. Listed says that it is media,
	// whatever it looks like.
	Preloads, Listed bool
	// Stages, if set, reports whether the object under a key must stay as it is. Another version of it is then stored
	// under store.Staged, where this kind of request finds it again.
	Stages func(store.Key) bool
	// Yields says that the fetch ends when its readers have left, and does not count against [Cache.QuietFor].
	Yields bool
	// Unhurried says that nothing suggests video. The origin may then take long, and compress as the header allows.
	Unhurried bool
	// MostBytes, if above 0, makes a larger body fail with ErrTooLarge.
	MostBytes int64
	// Neighbour, if set, is asked in place of the origin.
	Neighbour func(context.Context, httpcache.Header) (*http.Response, error)
	// Meter, if set, is told of each fetch from the origin that this request starts, as opposed to joins.
	Meter Meter
	// Need says how urgent a fetch for it is.
	Need backhaul.Need
	// ExpectedBytes, if above 0, is about the object's size, and says that the origin has all of it. It can then be
	// fetched in ranges.
	ExpectedBytes int64
	// Patience, if above 0, is how long to wait for the first byte of the body.
	Patience time.Duration
	// AsRange is for the URL of a span. The response is then as from [Cache.GetRange].
	AsRange bool

	slice       int64  // its number from 1; 0 for the whole
	span        string // the exact range that is asked for, as in httpcache.Response
	lookedTwice bool
	hashedURL   string
	hash        store.Key
}

// URLKey returns the store's key for URL, which it works out once.
func (r *Request) URLKey() store.Key {
	if r.hashedURL != r.URL {
		r.hashedURL, r.hash = r.URL, store.KeyOf(r.URL)
	}
	return r.hash
}

func (r *Request) stages(key store.Key) bool { return r.Stages != nil && r.Stages(key) }

func (r *Request) field(name string) string { return r.Header().Get(name) }

func (r *Request) key() store.Key {
	if r.slice == 0 && r.span == "" {
		return r.URLKey()
	}
	return store.Member(r.URLKey(), r.partName())
}

func (r *Request) partName() string {
	if r.span != "" {
		return "bytes=" + r.span
	}
	return strconv.FormatInt(r.slice, 10)
}

// asksForPartIn reports whether a response holds the slice or span that r asks for, or the whole if r asks for that.
func (r *Request) asksForPartIn(response *httpcache.Response) bool {
	return response.Span == r.span && (r.span != "" || response.Offset == max(0, r.slice-1)*sliceBytes)
}

// variantKey returns where r's variant is kept, when the first response stored was another.
func (r *Request) variantKey(first *httpcache.Response) store.Key {
	var name strings.Builder
	name.WriteString(r.partName())
	for _, f := range first.Vary {
		name.WriteString("\n" + f.Name + ":" + r.field(f.Name))
	}
	return store.Member(r.URLKey(), name.String())
}

func (r *Request) selects(response *httpcache.Response) bool {
	return len(response.Vary) == 0 || response.Selects(r.field)
}

// find returns the stored response for r, fresh or not, or else why there is none, and the key that it has or would
// have.
func (c *Cache) find(r *Request) (o *store.Object, key store.Key, miss string) {
	key, miss = r.key(), "uri-miss"
	o = c.open(key)
	if o != nil && !r.selects(o.Response) {
		variantKey := r.variantKey(o.Response)
		if isOpenToAll(r, o.Response) && c.Origins.Down(r.Address) && !c.Store.Has(variantKey) {
			return o, key, miss
		}
		key, miss = variantKey, "vary-miss"
		o.Close()
		o = c.open(key)
	}
	if r.stages(key) && c.Store.Has(store.Staged(key)) {
		if o != nil {
			o.Close()
		}
		key = store.Staged(key)
		o = c.open(key)
	}
	if o != nil && (!r.asksForPartIn(o.Response) || !r.selects(o.Response)) {
		o.Close() // two members of the URL's family have one key
		o = nil
	}
	return o, key, miss
}

// Miss says, in the terms of RFC 9211, why the store does not answer r.
func (c *Cache) Miss(r *Request) string {
	if part, _, ok := r.inFile(); ok {
		r = part
	}
	o, _, miss := c.find(r)
	if o == nil {
		return miss
	}
	defer o.Close()
	return refusal(o)
}

func refusal(stored *store.Object) string {
	if stored.Response.Staleness(time.Now()) < 0 {
		return "request"
	}
	return "stale"
}

// Peek returns the stored response for r, fresh or not, or nil. It passes over one that is in doubt.
func (c *Cache) Peek(r *Request) *Entry {
	if part, span, ok := r.inFile(); ok {
		return storedSpan(part, span, c.Peek)
	}
	o, _, _ := c.find(r)
	if o == nil {
		return nil
	}
	if c.inDoubt(r, o.Response) {
		o.Close()
		return nil
	}
	return storedEntry(o)
}

// inDoubt reports whether the origin must confirm a response for r, however fresh it is.
func (c *Cache) inDoubt(r *Request, response *httpcache.Response) bool {
	return (r.WantsCORS && response.MayLackCORS) || r.mayLockOut(response) || c.broadcasts.predates(r.URL, response)
}

// Lookup returns the response for r if that needs no wait for the origin, or nil.
func (c *Cache) Lookup(r *Request, now time.Time) *Entry {
	if part, span, ok := r.inFile(); ok {
		return storedSpan(part, span, func(r *Request) *Entry { return c.Lookup(r, now) })
	}
	o, _, _ := c.find(r)
	if o == nil {
		return nil
	}
	if !c.usable(r, o, now) {
		o.Close()
		return nil
	}
	return storedEntry(o)
}

// usable begins to revalidate an object that may be served while that goes on.
func (c *Cache) usable(r *Request, o *store.Object, now time.Time) bool {
	if o.Response.OpenedByOperator && !r.Preloads { // the origin would refuse most who ask it
		return true
	}
	d, doubted := &r.Directives, c.inDoubt(r, o.Response)
	if (!doubted && o.Response.Satisfies(d, now)) ||
		(o.Response.Preloaded && !r.Preloads && c.Origins.Down(r.Address)) {
		return true
	}
	meanwhile := o.Response.Staleness(now) < o.Response.StaleWhileRevalidate ||
		(isOpenToAll(r, o.Response) && o.Response.Lifetime > 0 && !r.Background)
	if doubted || d.NoCache || d.MaxAge != httpcache.Absent || d.MinFresh != httpcache.Absent || !meanwhile {
		return false
	}
	refresh := *r
	refresh.Background, refresh.Meter = true, nil
	refresh.Need.Class = max(refresh.Need.Class, backhaul.Ahead)
	if isOpenToAll(r, o.Response) { // it must not become guarded, because the origin may go away at any time
		refresh.Header = func() httpcache.Header { return r.Header().WithoutCredentials() }
	}
	reader, _ := c.join(&refresh, o.Key, o, true)
	reader.close()
	return true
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
