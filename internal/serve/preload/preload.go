// Package preload fills the cache with whole titles, so that they play while their origin is away.
package preload

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/shelf"
)

// An Order says what to preload. An empty list means all.
type Order struct {
	URL       string   `json:"url"` // of a manifest or a plain file, at the edge or at its origin, or its path
	Rungs     []string `json:"rungs,omitempty"`
	Audio     []string `json:"audio,omitempty"`
	Subtitles []string `json:"subtitles,omitempty"`
	Headers   []string `json:"headers,omitempty"` // as Name: value
	Mbps      float64  `json:"mbps,omitempty"`    // on average; 0 for no limit
	// RetrySec is how long a fetch that fails is tried again.
	RetrySec float64 `json:"retry_s,omitempty"`
	Pin      bool    `json:"pin,omitempty"`
	Unpin    bool    `json:"unpin,omitempty"` // fetches no segment
	// Open gives the title to everyone who can reach the edge, although the origin wants credentials for it.
	Open bool `json:"open,omitempty"`
	// Verify reads a preloaded title back, and fetches what it lacks. URL may then be the ID of its record.
	Verify bool `json:"verify,omitempty"`
}

// Progress is how far an order has got.
type Progress struct {
	Objects      int      `json:"objects"`
	Done         int      `json:"done"`
	StoredBytes  int64    `json:"stored_bytes"`
	FetchedBytes int64    `json:"fetched_bytes"`     // the rest was cached already
	Waiting      string   `json:"waiting,omitempty"` // why a fetch is being tried again
	Warnings     []string `json:"warnings,omitempty"`
	Pinned       bool     `json:"pinned,omitempty"`
}

// An Edge is where orders are carried out.
type Edge struct {
	Keys          *library.Keys
	Cache         *cache.Cache
	Guard         *guard.Guard
	Catalog       *catalog.Catalog
	Manifests     *library.Manifests
	Shelf         *shelf.Shelf
	Queue         *background.Queue
	PinLimitBytes int64
}

type job struct {
	Edge
	Order
	ctx         context.Context
	header      httpcache.Header
	credentials library.Credentials
	report      func(Progress)
	gate        Gate             // nil unless it fills
	leftOut     map[string]error // extras whose objects cannot be had, by address

	mu          sync.Mutex // is held to change these while objects are fetched
	record      shelf.Record
	progress    Progress
	nextFetchAt time.Time
	pinned      []store.Key // by this job
}

// Run carries an order out. What is cached already is not fetched again, so the same order resumes one that broke off.
// A title's record changes only once the title is whole. Calls of report do not overlap.
func (e Edge) Run(ctx context.Context, order Order, report func(Progress)) (err error) {
	j := &job{Edge: e, Order: order, ctx: ctx, report: report, nextFetchAt: time.Now(), leftOut: map[string]error{}}
	if err = j.readOrder(); err != nil {
		return err
	}
	address, before, err := j.findTitle()
	if err != nil {
		return err
	}
	defer func() { e.Shelf.Release(e.Cache.Store, j.pinned) }() // those that no record has come to name
	switch {
	case order.Unpin && before != nil:
		j.record, j.record.Pinned = *before, false
		return e.Shelf.Put(e.Cache.Store, &j.record)
	case order.Unpin:
		return j.unpinUnrecorded(address)
	case order.Verify && before == nil:
		return errors.New("it has no record; preload it")
	case order.Verify:
		j.Open = before.IsOpened(e.Cache.Store)
		return j.verify(address, before)
	case order.Open && before != nil && len(order.Headers) == 0 && !order.Pin:
		return j.open(before)
	}
	for tried := -1; tried < len(j.leftOut) && (tried < 0 || err != nil); {
		tried, j.RetrySec = len(j.leftOut), 0 // an origin that is away at the start is more likely a mistake than a break
		j.begin(address, before)
		if err = j.addManifest(address, nil, 0, false); err == nil {
			j.RetrySec = order.RetrySec
			err = j.fetchAll(address, before)
		}
	}
	return err
}

// findTitle returns the address of the manifest, and its record if it has one.
func (j *job) findTitle() (address string, before *shelf.Record, err error) {
	var key store.Key
	if id, _ := hex.DecodeString(j.URL); len(id) == len(key) {
		if before = j.Shelf.Record(store.Key(id)); before != nil && !before.HasSecret {
			address = before.URL
		} else if before != nil && !j.Unpin {
			return "", nil, errors.New("its URL had a token, which was not stored; give that URL")
		}
	} else if address, err = j.Keys.AddressOfTarget(j.URL); err == nil {
		before = j.Shelf.Record(store.KeyOf(j.Keys.OfAddress(address)))
	}
	j.credentials = j.Keys.CredentialsOf(address, j.header)
	return address, before, err
}

// begin starts a new record. It keeps what earlier orders have pinned, or have left in the cache.
func (j *job) begin(address string, before *shelf.Record) {
	url := j.Keys.OfAddress(address)
	j.record = shelf.Record{Key: store.KeyOf(url), Name: j.Keys.Name(url), URL: url, Pinned: j.Pin}
	if path, _, _ := strings.Cut(url, "?"); j.Keys.HasCredentials([]byte(url)) || secret.Blank(path) != path {
		j.record.URL, j.record.HasSecret = secret.BlankURL(url), true
	}
	own := shelf.Choice{Rungs: j.Rungs, Audio: j.Audio, Subtitles: j.Subtitles}
	if before != nil && (before.Pinned || (!j.Pin && before.Missing(j.Cache.Store) == 0)) {
		j.record.Pinned = j.Pin || before.Pinned
		j.record.Choices = slices.DeleteFunc(slices.Clone(before.Choices), func(c shelf.Choice) bool { return reflect.DeepEqual(c, own) })
	}
	j.record.Choices, j.progress.Warnings = append(j.record.Choices, own), nil
}

func (j *job) verify(address string, before *shelf.Record) error {
	j.record, j.progress.Warnings = *before, slices.Clone(before.Warnings)
	for i := 0; i < len(before.Objects) && j.ctx.Err() == nil; i++ {
		j.Cache.Store.Verify(before.Objects[i])
		j.update(func(p *Progress) { p.Objects, p.Done = len(before.Objects), i+1 })
	}
	if j.ctx.Err() == nil && before.Missing(j.Cache.Store) == 0 {
		j.update(func(p *Progress) { p.StoredBytes, p.Pinned = before.SizeBytes, before.Pinned })
		return nil
	}
	return j.fetchAll(address, before)
}

// open is for a title that is there already, so it needs neither the origin nor credentials.
func (j *job) open(before *shelf.Record) error {
	j.record = *before
	j.record.Pages = slices.Clone(before.Pages)
	for i := range j.record.Pages {
		j.record.Pages[i].Response.OpenedByOperator = true
	}
	j.record.Warnings = slices.DeleteFunc(slices.Clone(before.Warnings), func(text string) bool { return text == needsCredentials })
	for _, key := range before.Objects {
		if !j.Cache.MarkPreloaded(key, true, nil) {
			return errors.New("it is not whole; preload it again with --open and its --header")
		}
	}
	j.update(func(p *Progress) {
		p.Objects, p.Done = len(before.Objects), len(before.Objects)
		p.StoredBytes, p.Pinned = before.SizeBytes, before.Pinned
	})
	return nameFullDisk(j.Shelf.Put(j.Cache.Store, &j.record))
}

// unpinUnrecorded is for a title that an earlier release has pinned, or whose preload was cut off.
func (j *job) unpinUnrecorded(address string) error {
	j.begin(address, nil)
	var objects []object
	err := j.addManifest(address, nil, 0, false)
	if err == nil {
		objects, err = j.objectsAt(address)
	}
	if err != nil {
		return fmt.Errorf("%w; without its manifest, free its room with `nearhit purge prefix FOLDER`", err)
	}
	for i := range j.record.Pages {
		j.pinned = append(j.pinned, j.record.Pages[i].Key)
	}
	for _, o := range objects {
		if e := j.Cache.Peek(j.requestFor(o)); e != nil {
			j.pinned = append(j.pinned, e.Object.Key)
			e.Close()
		}
	}
	return nil
}

func (j *job) readOrder() (err error) {
	if j.Mbps < 0 || j.RetrySec < 0 || (j.Unpin && (j.Pin || j.Verify || j.Open)) {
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
	_, err = parseRungs(j.Rungs)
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
