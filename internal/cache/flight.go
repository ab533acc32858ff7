package cache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
)

const (
	// A body that is not being stored is held in memory this far ahead of its slowest reader, or up to
	// maxPeekBytes for one that looks ahead or reads faster. Beyond that, the slow ones are left behind.
	windowBytes  = chunkBytes
	maxPeekBytes = 4 << 20
	// Copying a body up to this size costs less than reading it back from its file.
	smallBytes = chunkBytes
)

var (
	errPeekTooFar = errors.New("cannot look that far ahead in a body that is not stored")
	errLeftBehind = errors.New("the viewer fell too far behind the others who share its fetch")
)

// A flight is one request to the origin. Its body is in a file up to fileBytes,
// and what follows passes through a window in memory.
type flight struct {
	cache                              *Cache
	key                                store.Key
	address, url                       string
	header                             httpcache.Header
	place                              cachepolicy.Place
	slice                              int64
	span                               string
	background                         bool
	preloads, listed, yields, hasToken bool
	unhurried                          bool
	stages                             func(store.Key) bool // as in Request
	mostBytes, expectedBytes           int64
	transfer                           backhaul.Transfer
	priority                           memory.Priority
	claim                              memory.Claim // what it holds until it has ended and its readers have left
	neighbour                          func(context.Context, httpcache.Header) (*http.Response, error)
	onEnd                              func(Transfer) // of its Meter, or nil
	stale                              *store.Object  // without its body

	// These belong to the goroutine that runs it.
	ctx, lasting           context.Context // the second ends only when the cache closes
	plain                  bool            // gzip is not to be asked for
	orphaned               bool            // it counts among the cache's orphans
	receivedBytes          int64           // from the origin
	text                   []byte          // of a manifest that is to stay in memory
	startedAt, firstByteAt time.Time
	paced                  bool // by its readers
	answered               bool // ready is closed

	committing  sync.Mutex // is held while the body enters the store
	isCommitted bool       // needs committing
	dropped     bool       // by a purge; needs committing

	bypass   bool
	method   string
	upload   *origin.Upload // nil unless it is relayed
	upstream io.Writer      // after a 101

	// These are set when ready is closed.
	ready     chan struct{}
	err       error
	response  *httpcache.Response
	status    int
	sizeBytes int64
	storing   bool
	refusal   httpcache.Refusal // if it is not
	confirmed *store.Version    // by a 304

	mu          sync.Mutex
	changed     sync.Cond
	fill        *store.Fill
	fileBytes   int64
	grewAt      time.Time // when the file last did
	small       []byte    // a copy of the file in one of the chunks, if the body is small; it only grows
	window      []byte    // its bytes never change, for readers send them without the lock
	windowAt    int64
	wantedBytes int64
	readers     []*reader
	ended       error // io.EOF if the body is whole
	// cancel ends the request to the origin. That is done when the last reader of a disposable flight has left.
	cancel       func()
	isDisposable bool
}

// join returns a reader of the flight for key, and whether another request began that.
// It returns none if the object has been stored in the meantime.
func (c *Cache) join(r *Request, key store.Key, stale *store.Object, share bool) (*reader, bool) {
	fresh := &flight{key: key, method: http.MethodGet}
	if stale != nil {
		fresh.stale = &store.Object{Key: stale.Key, Version: stale.Version, Response: stale.Response}
	}
	if !share {
		return c.begin(fresh, r), false
	}
	first := c.prepare(fresh, r)
	found, joined := c.list(first, stale == nil && !r.lookedTwice)
	if found == first {
		fresh.start(r)
	}
	return found, joined
}

// list lets others join the flight of first, and returns first. If the object is on its way already, it returns
// a reader of that flight instead, and true. With unlessStored, it returns nil if the object has arrived.
func (c *Cache) list(first *reader, unlessStored bool) (_ *reader, joined bool) {
	key := first.flight.key
	c.mu.Lock()
	defer c.mu.Unlock()
	if f, ok := c.flights.Load(key); ok {
		return f.newReader(first.need), true
	}
	if unlessStored && (c.Store.Has(key) || c.inMemory(key) != nil) {
		return nil, false
	}
	c.flights.Store(key, first.flight)
	first.flight.countLocked()
	return first, false
}

// begin starts a flight that no other request can join.
func (c *Cache) begin(f *flight, r *Request) *reader {
	first := c.prepare(f, r)
	c.mu.Lock()
	f.countLocked()
	c.mu.Unlock()
	f.start(r)
	return first
}

// prepare and start run without the cache's lock. Whoever allocates may be made to collect garbage, and every miss
// would wait for that.
func (c *Cache) prepare(f *flight, r *Request) *reader {
	f.cache, f.address, f.url, f.header, f.place, f.slice = c, r.Address, r.URL, r.Header(), r.Place, r.slice
	f.span = r.span
	f.preloads = r.Preloads
	f.listed = r.Listed || r.Place.Title != 0
	f.background = r.Background
	f.neighbour = r.Neighbour
	f.ready = make(chan struct{})
	f.changed.L = &f.mu
	f.stages = r.Stages
	f.yields = r.Yields
	f.mostBytes = r.MostBytes
	f.hasToken = r.HasToken
	f.expectedBytes, f.unhurried = r.ExpectedBytes, r.Unhurried && !f.asksForPart()
	return f.newReader(r.Need)
}

func (f *flight) countLocked() {
	c := f.cache
	c.running[f] = (struct{}{})
	if !f.yields {
		c.needed++
	}
}

// start ends the flight if it cannot be run, even after a panic, because others may have joined it.
func (f *flight) start(r *Request) {
	isRunning := false
	defer func() {
		if !isRunning {
			f.err = cmp.Or(f.err, context.Canceled)
			f.startedAt = time.Now()
			f.end(nil, f.err)
			f.answer()
			f.reportEnd()
		}
	}()
	if !f.admit(r) { // admit.go
		f.err = ErrBusy
		return
	}
	if r.Meter != nil && r.Neighbour == nil {
		f.onEnd = r.Meter.FetchStarted()
	}
	isRunning = f.cache.pumps.Go("a fetch", f.run)
}

// unlist keeps further requests from joining. It must come before any byte leaves the window, and before the end.
func (f *flight) unlist() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	if listed, _ := f.cache.flights.Load(f.key); listed == f {
		f.cache.flights.Delete(f.key)
	}
}

// unlistIfUnread reports false if a request has joined. Otherwise none can any more, and the fetch may be given up.
func (f *flight) unlistIfUnread() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if listed, _ := f.cache.flights.Load(f.key); listed == f && len(f.readers) == 0 {
		f.cache.flights.Delete(f.key)
	}
	return len(f.readers) == 0
}

// drop returns once the body is either in the store, where a purge will find it, or never will be.
func (f *flight) drop() {
	f.unlist()
	f.committing.Lock()
	defer f.committing.Unlock()
	f.dropped = true
}

// updateNeed makes the fetch as urgent as its most urgent reader. It needs the lock.
func (f *flight) updateNeed() {
	need := f.transfer.Need()
	need.Class = max(need.Class, backhaul.Next) // if all have left, one of them may still ask again
	if len(f.readers) > 0 {
		need = slices.MinFunc(f.readers, func(a, b *reader) int { return a.need.Compare(b.need) }).need
	}
	f.transfer.SetNeed(need)
}

func (f *flight) closeIfUnused() {
	if f.ended == nil || len(f.readers) > 0 {
		return
	}
	f.claim.Release()
	if f.fill != nil {
		_ = f.fill.File.Close()
		if f.small != nil {
			chunks.Put((*[chunkBytes]byte)(f.small[:chunkBytes]))
		}
		f.fill, f.small = nil, nil
	}
}

// arrivedBytes needs the lock.
func (f *flight) arrivedBytes() int64 { return max(f.fileBytes, f.windowAt+int64(len(f.window))) }

// publish lets readers have the file up to fileBytes, which ends in last, and reports whether there are any.
func (f *flight) publish(fileBytes int64, last []byte) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.sizeBytes >= 0 && f.sizeBytes <= smallBytes {
		if f.small == nil {
			f.small = takeChunk()[:0]
		}
		f.small = append(f.small, last...)
	}
	f.fileBytes, f.windowAt, f.grewAt = fileBytes, fileBytes, time.Now()
	f.changed.Broadcast()
	return len(f.readers) > 0
}

// pass adds p to the window, and waits until there is room for more. It reports false if nobody is reading.
func (f *flight) pass(p []byte) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.window, f.paced = append(f.window, p...), true
	f.changed.Broadcast()
	for slices.ContainsFunc(f.readers, func(r *reader) bool { return !r.behind }) {
		arrivedBytes := f.arrivedBytes()
		holdsUp := len(f.window) >= maxPeekBytes &&
			slices.ContainsFunc(f.readers, func(r *reader) bool { return r.offset >= arrivedBytes })
		slowest := arrivedBytes
		for _, r := range f.readers {
			r.behind = r.behind || (holdsUp && r.offset < arrivedBytes-maxPeekBytes/2)
			if !r.behind {
				slowest = min(slowest, r.offset)
			}
		}
		if done := slowest - f.windowAt; done > 0 {
			f.window, f.windowAt = f.window[done:], slowest
		}
		if len(f.window) < windowBytes || (f.wantedBytes > f.arrivedBytes() && len(f.window) < maxPeekBytes) {
			return true
		}
		f.changed.Wait()
	}
	return false
}

// end adds the last bytes.
func (f *flight) end(last []byte, err error) {
	f.unlist()
	f.cache.mu.Lock()
	delete(f.cache.running, f)
	if !f.yields {
		f.cache.needed, f.cache.neededAt = f.cache.needed-1, time.Now()
	}
	f.cache.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.window, f.ended = append(f.window, last...), err
	f.closeIfUnused()
	f.changed.Broadcast()
}
