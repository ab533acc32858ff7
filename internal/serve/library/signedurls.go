package library

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Where each URL has a signature of its own, the edge can ask for another rung only by the URL in this viewer's
// manifests.

var errUnsigned = errors.New("this viewer's manifests have no URL for it")

// signedURLs are one viewing's URLs, by their cache key. Those that follow from the manifest's own token are left out.
type signedURLs struct {
	client string

	mu        sync.RWMutex
	addresses map[string]string
	variables map[string]string
	unread    []string // the addresses of playlists of video
	sizeBytes int64

	reading task.Shared[struct{}]
}

type signedURLTable struct {
	mu       sync.Mutex
	byClient *lru.Table[string, []*signedURLs] // the newest last
}

// find returns the client's newest signedURLs in which key maps to address, or nil. Viewers who share an IP address may
// each have their own.
func (all *signedURLTable) find(client, key, address string) *signedURLs {
	own, _ := all.byClient.Get(client)
	for _, b := range slices.Backward(own) {
		if found, _ := b.address(key); found == address {
			return b
		}
	}
	return nil
}

// file stores a viewing's URLs as its client's newest, and updates their size in the table.
func (all *signedURLTable) file(b *signedURLs) {
	const mostOfClient = 8
	all.mu.Lock()
	defer all.mu.Unlock()
	own, _ := all.byClient.Get(b.client)
	own = append(
		slices.DeleteFunc(slices.Clone(own[max(0, len(own)-mostOfClient):]), func(other *signedURLs) bool {
			return other == b
		}), b)
	sizeBytes := int64(0)
	for _, other := range own {
		other.mu.RLock()
		sizeBytes += other.sizeBytes
		other.mu.RUnlock()
	}
	all.byClient.Add(b.client, own, sizeBytes)
}

func (b *signedURLs) address(key string) (string, bool) {
	file, span, isSpan := manifest.CutSpan(key)
	b.mu.RLock()
	defer b.mu.RUnlock()
	address, ok := b.addresses[file]
	if isSpan && ok {
		return manifest.SpanURL(address, span), true
	}
	return address, ok
}

// Of returns the credentials of a client who has asked for address, with the URLs of its own manifests.
func (ms *Manifests) Of(client string, c Credentials, address string) Credentials {
	if !c.own.IsZero() {
		c.signedURLs = ms.signedURLTable.find(client, ms.keys.OfAddress(address), address)
		c.manifests = ms
	}
	return c
}

// NoteURLs takes a manifest that a client has been sent.
func (ms *Manifests) NoteURLs(client, address string, shown *Rendering) {
	if ms.keys.Tokens.InText(shown.original) {
		b := ms.signedURLTable.find(client, ms.keys.OfAddress(address), address)
		if b == nil {
			b = &signedURLs{client: strings.Clone(client), addresses: map[string]string{}}
		}
		ms.enter(b, address, shown.original)
	}
}

func (ms *Manifests) enter(b *signedURLs, address string, body []byte) {
	const overheadBytes, mostBytes = 80, 8 << 20
	b.mu.RLock()
	doc, err := manifest.Parse(body, manifest.Source{URL: address, Imports: b.variables})
	b.mu.RUnlock()
	if err != nil {
		return
	}
	_, own := ms.keys.Tokens.Cut(address)
	defer ms.signedURLTable.file(b)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sizeBytes > mostBytes { // as after hours of a live title
		clear(b.addresses)
		b.sizeBytes = 0
	}
	add := func(url string, always bool) {
		url, _, _ = manifest.CutSpan(ms.cache.Origins.Own(url))
		if key := ms.keys.OfAddress(url); url != "" && b.addresses[key] != url && (always || own.Sign(key) != url) {
			b.addresses[strings.Clone(key)] = strings.Clone(url)
			b.sizeBytes += int64(len(key) + len(url) + overheadBytes)
		}
	}
	addList := func(segments manifest.Segments) {
		if list, ok := segments.(*manifest.List); ok {
			for s := range list.Each() {
				add(s.InitURL, false)
				add(s.URL, false)
			}
		}
	}
	add(address, true)
	if doc.Playlist != nil {
		addList(doc.Playlist.List)
		b.unread = slices.DeleteFunc(b.unread, func(url string) bool { return url == address })
		return
	}
	b.variables = doc.Variables
	for _, set := range doc.Sets {
		for _, r := range set.Renditions {
			add(r.PlaylistURL, true)
			add(r.FileURL, true)
			addList(r.Segments)
			if r.Video && r.PlaylistURL != "" {
				b.unread = append(b.unread, ms.cache.Origins.Own(r.PlaylistURL))
			}
		}
	}
}

// readOthers begins to fetch the playlists of the rungs that the viewer has not loaded.
func (c Credentials) readOthers() *task.Attempt[struct{}] {
	const retryAfter = time.Minute
	b, ms := c.signedURLs, c.manifests
	return b.reading.Join(func(a *task.Attempt[struct{}]) bool { return a.FailedBefore(retryAfter) },
		func(none struct{}) *task.Attempt[struct{}] {
			return task.Start(ms.tasks, "reading a viewer's playlists", none,
				func(ctx context.Context) (_ struct{}, failed error) {
					b.mu.RLock()
					addresses := slices.Clone(b.unread)
					b.mu.RUnlock()
					for _, address := range addresses {
						if body, err := ms.read(ctx, c.Request(address)); err == nil {
							ms.enter(b, address, body)
						} else {
							failed = err
						}
					}
					return none, failed
				})
		})
}

// Signs reports whether the viewer's own URL for a cache key is known. If not, it may soon be.
func (c Credentials) Signs(url string) bool {
	if c.signedURLs == nil {
		return true
	}
	_, ok := c.signedURLs.address(c.keys.Of(url))
	if !ok {
		c.readOthers()
	}
	return ok
}

// awaitSigned is Signs for work that nobody waits for.
func (c Credentials) awaitSigned(url string) bool { return c.SignsWithin(10*time.Second, url) }

// SignsWithin is Signs, but waits for the viewer's other playlists.
func (c Credentials) SignsWithin(patience time.Duration, url string) bool {
	if !c.Signs(url) {
		_, _ = c.readOthers().Await(patience)
	}
	return c.Signs(url)
}
