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

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/preloads"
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
	Preloads      *preloads.Registry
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
	isRenamed   bool             // see hasOtherNames
	chosenKbps  float64          // of the highest video that is to be fetched
	leftOut     map[string]error // extras whose objects cannot be had, by address

	mu          sync.Mutex // is held to change these while objects are fetched
	record      preloads.Record
	progress    Progress
	nextFetchAt time.Time
	pinned      []store.Key // by this job
	versions    versions
}

// Run carries an order out. What is cached already is not fetched again, so the same order resumes one that broke off.
// A title's record changes only once the title is whole. Calls of report do not overlap.
func (e Edge) Run(ctx context.Context, order Order, report func(Progress)) error {
	j := &job{Edge: e, Order: order, ctx: ctx, report: report, nextFetchAt: time.Now(), leftOut: map[string]error{}}
	if err := j.readOrder(); err != nil {
		return err
	}
	address, before, err := j.findTitle()
	if err != nil {
		return err
	}
	j.versions = newVersions(before)
	defer func() { e.Preloads.Release(e.Cache.Store, j.pinned) }() // those that no record has come to name
	switch {
	case order.Unpin && before != nil:
		return j.unpin(before)
	case order.Unpin:
		return j.unpinUnrecorded(address)
	case order.Verify && before == nil:
		return errors.New("it has no record; preload it")
	case order.Verify:
		return j.verify(address, before)
	case order.Open && before != nil && len(order.Headers) == 0 && !order.Pin:
		return j.open(before)
	}
	return j.preload(address, before)
}

// preload starts again when an extra has proved to be missing, or the origin has published another version meanwhile.
func (j *job) preload(address string, before *preloads.Record) error {
	const mostVersions = 4
	j.versions.asksOrigin = true
	retrySec := j.RetrySec
	for versionsSeen := 1; ; {
		leftOut := len(j.leftOut)
		j.begin(address, before)
		j.RetrySec = 0 // an origin that is away at the start is more likely a mistake than a break
		err := j.addManifest(address, nil, 0, false)
		j.RetrySec = retrySec
		if err == nil {
			err = j.fetchAll(address, before)
		} else if !IsLasting(err) && j.isFulfilledBy(before) {
			return j.keepUnconfirmed(address, before)
		}
		switch {
		case errors.Is(err, errRepublished) && versionsSeen < mostVersions:
			versionsSeen++
		case err == nil, len(j.leftOut) == leftOut:
			return err
		}
	}
}

// isFulfilledBy reports whether a title is whole already, with all that the order asks for.
func (j *job) isFulfilledBy(before *preloads.Record) bool {
	own := preloads.Choice{Rungs: j.Rungs, Audio: j.Audio, Subtitles: j.Subtitles}
	isOwn := func(c preloads.Choice) bool { return reflect.DeepEqual(c, own) }
	return before != nil && !j.Verify && slices.ContainsFunc(before.Choices, isOwn) && j.readBack(before)
}

// keepUnconfirmed lets a whole title be pinned, opened or closed while its origin is away.
func (j *job) keepUnconfirmed(address string, before *preloads.Record) error {
	j.resume(before)
	j.record.Pinned = j.Pin || before.Pinned
	err := j.fetchAll(address, before)
	j.warn("the origin could not say whether it has another version; the one that was preloaded stays")
	return err
}

// resume goes on with the version that a record describes.
func (j *job) resume(before *preloads.Record) {
	j.versions = newVersions(before)
	j.record = *before
	j.record.Pages = slices.Clone(before.Pages)
	for i := range j.record.Pages {
		j.record.Pages[i].Response.OpenedByOperator = j.Open
	}
	j.progress.Warnings = slices.Clone(before.Warnings)
}

// findTitle returns the address of the manifest, and its record if it has one.
func (j *job) findTitle() (address string, before *preloads.Record, err error) {
	var key store.Key
	if id, _ := hex.DecodeString(j.URL); len(id) == len(key) {
		before = j.Preloads.Record(store.Key(id))
		if before != nil && !before.HasSecret {
			address = before.URL
		} else if before != nil && !j.Unpin {
			return "", nil, errors.New("its URL had a token, which was not stored; give that URL")
		}
	} else if address, err = j.Keys.AddressOfTarget(j.URL); err == nil {
		before = j.Preloads.Record(store.KeyOf(j.Keys.OfAddress(address)))
	}
	j.credentials = j.Keys.CredentialsOf(address, j.header)
	return address, before, err
}

// begin starts a new record. It keeps what earlier orders have pinned, or have left in the cache.
func (j *job) begin(address string, before *preloads.Record) {
	url := j.Keys.OfAddress(address)
	j.record = preloads.Record{Key: store.KeyOf(url), Name: j.Keys.Name(url), URL: url, Pinned: j.Pin}
	if path, _, _ := strings.Cut(url, "?"); j.Keys.HasCredentials([]byte(url)) || secret.Blank(path) != path {
		j.record.URL, j.record.HasSecret = secret.BlankURL(url), true
	}
	own := preloads.Choice{Rungs: j.Rungs, Audio: j.Audio, Subtitles: j.Subtitles}
	if before != nil && (before.Pinned || (!j.Pin && before.Missing(j.Cache.Store) == 0)) {
		j.record.Pinned = j.Pin || before.Pinned
		j.record.Choices = slices.DeleteFunc(slices.Clone(before.Choices), func(c preloads.Choice) bool {
			return reflect.DeepEqual(c, own)
		})
	}
	j.record.Choices = append(j.record.Choices, own)
	j.progress.Warnings = nil
}

// verify fetches what a title lacks. If the origin has other bytes for that, it preloads all of the new version.
func (j *job) verify(address string, before *preloads.Record) error {
	j.Open = before.IsOpened(j.Cache.Store)
	j.resume(before)
	if j.readBack(before) {
		j.update(func(p *Progress) { p.StoredBytes, p.Pinned = before.SizeBytes, before.Pinned })
		err := j.Preloads.Put(j.Cache.Store, &j.record)
		if atomicfile.IsDiskFull(err) { // only the date is lost
			return nil
		}
		return err
	}
	if len(before.Checksums) > 0 {
		if err := j.fetchAll(address, before); !errors.Is(err, errRepublished) {
			return err
		}
	}
	last := before.Choices[len(before.Choices)-1]
	j.Rungs = last.Rungs
	j.Audio = last.Audio
	j.Subtitles = last.Subtitles
	return j.preload(address, before)
}

// readBack reads every object from the disk, and reports whether the title is whole.
// If so, the job's record gets the date and the checksums.
func (j *job) readBack(before *preloads.Record) bool {
	isWhole := true
	checksums := make([]uint32, len(before.Objects))
	for i, key := range before.Objects {
		if j.ctx.Err() != nil {
			return false
		}
		version, isSound := j.Cache.Store.Verify(key)
		checksums[i] = version.Checksum
		isWhole = isWhole && isSound && !before.Differs(i, version)
		j.update(func(p *Progress) { p.Objects, p.Done = len(before.Objects), i+1 })
	}
	if !isWhole || before.Missing(j.Cache.Store) > 0 {
		return false
	}
	j.record.Checksums = checksums
	j.record.ReadUnix = time.Now().Unix()
	return true
}

// unpin deletes the title if the disk is too full to save its record, because room is what the operator needs then.
func (j *job) unpin(before *preloads.Record) error {
	j.record = *before
	j.record.Pinned = false
	err := j.Preloads.Put(j.Cache.Store, &j.record)
	if !atomicfile.IsDiskFull(err) {
		return err
	}
	j.warn("the disk is full, so the title has been deleted")
	_, err = j.Preloads.Purge(j.Cache.Store, func(t *preloads.Title) bool { return t.Key == before.Key })
	return err
}

// open is for a title that is there already, so it needs neither the origin nor credentials.
func (j *job) open(before *preloads.Record) error {
	j.record = *before
	j.record.Pages = slices.Clone(before.Pages)
	for i := range j.record.Pages {
		j.record.Pages[i].Response.OpenedByOperator = true
	}
	j.record.Warnings = slices.DeleteFunc(slices.Clone(before.Warnings), func(text string) bool {
		return text == needsCredentials
	})
	for _, key := range before.Objects {
		if !j.Cache.MarkPreloaded(key, true, nil) {
			return errors.New("it is not whole; preload it again with --open and its --header")
		}
	}
	j.update(func(p *Progress) {
		p.Objects, p.Done = len(before.Objects), len(before.Objects)
		p.StoredBytes, p.Pinned = before.SizeBytes, before.Pinned
	})
	return nameFullDisk(j.Preloads.Put(j.Cache.Store, &j.record))
}

// unpinUnrecorded is for a title that a release without records has pinned.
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
		name = http.CanonicalHeaderKey(strings.TrimSpace(name))
		value = strings.TrimSpace(value)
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
