// Package preload fills the cache with whole titles, so that they play while their origin is away.
package preload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// fetchesAtOnce keeps a long link busy, and leaves most of a shared one to viewers.
const fetchesAtOnce = 3

// An Order says what to preload. An empty list means all.
type Order struct {
	URL       string   `json:"url"` // of a manifest, at the edge or at its origin, or its path
	Rungs     []string `json:"rungs,omitempty"`
	Audio     []string `json:"audio,omitempty"`
	Subtitles []string `json:"subtitles,omitempty"`
	Headers   []string `json:"headers,omitempty"` // as Name: value
	Mbps      float64  `json:"mbps,omitempty"`    // on average; 0 for no limit
	// RetrySec is how long a fetch that fails is tried again.
	RetrySec float64 `json:"retry_s,omitempty"`
	Pin      bool    `json:"pin,omitempty"`
	Unpin    bool    `json:"unpin,omitempty"` // fetches no segment
}

// Progress is how far an order has got.
type Progress struct {
	Objects      int      `json:"objects"`
	Done         int      `json:"done"`
	StoredBytes  int64    `json:"stored_bytes"`
	FetchedBytes int64    `json:"fetched_bytes"`     // the rest was cached already
	Waiting      string   `json:"waiting,omitempty"` // why a fetch is being tried again
	Warnings     []string `json:"warnings,omitempty"`
}

// An Edge is where orders are carried out.
type Edge struct {
	Keys          *library.Keys
	Cache         *cache.Cache
	Catalog       *catalog.Catalog
	Manifests     *library.Manifests
	PinLimitBytes int64
}

type job struct {
	Edge
	Order
	ctx         context.Context
	header      httpcache.Header
	credentials library.Credentials
	rungs       []rungChoice
	report      func(Progress)

	mu          sync.Mutex
	progress    Progress
	nextFetchAt time.Time
	keys        []store.Key
	pinned      []store.Key // by this job
}

// Run carries an order out. What is cached already is not fetched again, so the same order resumes one that broke off.
// Calls of report do not overlap.
func (e Edge) Run(ctx context.Context, order Order, report func(Progress)) (err error) {
	j := &job{Edge: e, Order: order, ctx: ctx, report: report, nextFetchAt: time.Now()}
	if err = j.readOrder(); err != nil {
		return err
	}
	address, err := e.Keys.AddressOfTarget(order.URL)
	if err != nil {
		return err
	}
	j.credentials = e.Keys.CredentialsOf(address, j.header)
	j.RetrySec = 0 // an origin that is away at the start is more likely a mistake than a break
	p, err := j.plan(address)
	if err != nil && order.Unpin {
		return fmt.Errorf("%w; without its manifest, free its room with `nearhit purge prefix FOLDER`", err)
	} else if err != nil {
		return err
	}
	j.RetrySec = order.RetrySec
	j.update(func(progress *Progress) { progress.Objects = len(p.objects) + 1 })
	if order.Unpin {
		j.unpin(append(p.objects, object{url: address}))
		return nil
	}
	err = j.fetchAll(address, p)
	if errors.Is(err, errNoRoomToPin) { // a part of a title is not worth its room
		for _, key := range j.pinned {
			e.Cache.Store.Ledger.Release(key)
		}
	}
	return err
}

func (j *job) readOrder() (err error) {
	if j.Mbps < 0 || j.RetrySec < 0 || (j.Pin && j.Unpin) {
		return errors.New("a rate and a time cannot be negative, and a title is either pinned or unpinned")
	}
	for _, line := range j.Headers {
		name, value, ok := strings.Cut(line, ":")
		name, value = http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.TrimSpace(value)
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return errors.New("a --header is not a header line; write it like 'Origin: https://player.example'")
		}
		j.header.Add(name, value)
	}
	j.header.Set("User-Agent", cmp.Or(j.header.Get("User-Agent"), "nearhit-preload"))
	j.rungs, err = parseRungs(j.Rungs)
	return err
}

func (j *job) update(change func(*Progress)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.progress)
	j.report(j.progress)
}

func (j *job) warn(text string) {
	j.update(func(p *Progress) {
		if !slices.Contains(p.Warnings, text) {
			p.Warnings = append(p.Warnings, text)
		}
	})
}

func (j *job) fetchAll(address string, p *plan) error {
	// The manifest comes first so that it is safe from eviction, but only at the end does it say which renditions are whole.
	if err := j.store(address, p.ids); err != nil {
		return err
	}
	outer := j.ctx
	workers, ctx := errgroup.WithContext(outer)
	j.ctx = ctx
	workers.SetLimit(fetchesAtOnce)
	for i := 0; i < len(p.objects) && ctx.Err() == nil; i++ {
		workers.Go(func() error {
			err := j.store(p.objects[i].url, nil)
			if p.objects[i].mayLack && errors.Is(err, errNotFound) {
				j.update(func(p *Progress) { p.Objects-- })
				return nil
			}
			return err
		})
	}
	if err := cmp.Or(workers.Wait(), outer.Err()); err != nil {
		return err
	}
	if slices.ContainsFunc(j.keys, func(key store.Key) bool { return !j.Cache.Store.Has(key) }) {
		return errors.New("the cache has evicted some of it already; use --pin, fewer --rungs, or a larger --cache-size")
	}
	j.Cache.MarkPreloaded(j.request(address), p.omitted)
	return nil
}

func (j *job) unpin(objects []object) {
	for _, o := range objects {
		if e := j.Cache.Peek(j.request(o.url)); e != nil {
			j.Cache.Store.Ledger.Release(e.Object.Key)
			e.Close()
		}
		j.update(func(p *Progress) { p.Done++ })
	}
}

var errNoRoomToPin = errors.New("there is no room to pin it")

// store makes sure that an object is on disk, marked, and pinned if that is wanted.
func (j *job) store(url string, omitted []string) error {
	var sizeBytes int64
	_, err := j.download(url, func(e *cache.Entry) ([]byte, error) {
		if e.Refusal != "" {
			return nil, lastingError{fmt.Errorf("it cannot be cached: %s", e.Refusal.Advice())}
		}
		if e.Response.Credentialed && e.Response.IsPersonal() {
			j.warn("some of it varies on the credentials that were sent, so only viewers who send the same can play it without the origin")
		} else if e.Response.Credentialed {
			j.warn("it was fetched with credentials, but any viewer gets it while it is fresh or the origin is away")
		}
		e.AwaitSize()
		sizeBytes = e.SizeBytes
		return nil, e.Copy(io.Discard)
	})
	if err != nil {
		return err
	}
	key, stored := j.Cache.MarkPreloaded(j.request(url), omitted)
	if !stored {
		return fmt.Errorf("%s was fetched, but is not on disk: it holds a token, which is never stored, or --cache-size leaves no room for it", j.Keys.Name(url))
	}
	pins := j.Pin && !j.Cache.Store.Ledger.IsKept(key)
	if pins && !j.Cache.Store.Ledger.Keep(key, j.PinLimitBytes) {
		return fmt.Errorf("%w within %s; choose fewer --rungs, --unpin another title, or raise --pin-share or --cache-size", errNoRoomToPin, bytesize.Size(j.PinLimitBytes))
	}
	j.update(func(p *Progress) {
		p.Done, p.StoredBytes, j.keys = p.Done+1, p.StoredBytes+sizeBytes, append(j.keys, key)
		if pins {
			j.pinned = append(j.pinned, key)
		}
	})
	return nil
}
