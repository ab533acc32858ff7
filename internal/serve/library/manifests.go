package library

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/task"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Forms say how manifests are changed for viewers.
type Forms struct {
	AskForCMCD  bool
	DropPatches bool // so that players reload the whole MPD, which the edge can read
	SplitRanges bool // see manifest.Splitter
}

// Manifests gives manifests to the catalog, and remembers how they are rendered.
type Manifests struct {
	keys    *Keys
	cache   *cache.Cache
	catalog *catalog.Catalog
	tasks   *task.Group
	forms   Forms

	rendered       *lru.Table[renderingKey, *Rendering]
	routeChanges   atomic.Uint64
	signedURLTable signedURLTable
	pieces         *lru.Table[pieceKey, *piece]
	// readingLarge makes those who share a fetch share the work on it too.
	readingLarge sync.Mutex
}

const largeBytes = 256 << 10

type renderingKey struct {
	key store.Key
	store.Version
	routes uint64 // how often they had changed when the manifest was rewritten by them
}

// NewManifests returns an empty table.
func NewManifests(keys *Keys, c *cache.Cache, titles *catalog.Catalog, tasks *task.Group, forms Forms) *Manifests {
	const limitBytes, signedURLBytes = 48 << 20, 48 << 20
	return &Manifests{
		keys:           keys,
		cache:          c,
		catalog:        titles,
		tasks:          tasks,
		forms:          forms,
		rendered:       lru.New[renderingKey, *Rendering](memory.Scaled(limitBytes), nil),
		pieces:         lru.New[pieceKey, *piece](memory.Scaled(limitBytes), nil),
		signedURLTable: signedURLTable{byClient: lru.New[string, []*signedURLs](memory.Scaled(signedURLBytes), nil)},
	}
}

// A Rendering is a manifest as viewers get it.
type Rendering struct {
	Text       []byte
	Derivation string // names how Text differs from the origin's; empty if it does not
	Gzipped    func() []byte
	IsSplit    bool // its byte ranges have been given URLs

	original       []byte
	checksum       uint32 // of original
	hasCredentials bool
	unreadable     error
	hasSpans       bool
	thinned        atomic.Pointer[thinned] // the last one made
	splitting      task.Shared[splitForm]
}

// Learn gives a manifest to the catalog, and returns its title's ID or 0.
// One that cannot be read is served all the same. If wantsSplit agrees, its byte ranges get URLs of their own where
// they can.
func (ms *Manifests) Learn(r *cache.Request, e *cache.Entry, wantsSplit func() bool) (*Rendering, uint64, error) {
	var body []byte
	var err error
	id := renderingKey{key: r.URLKey(), routes: ms.routeChanges.Load()}
	if e.Object != nil {
		id.Version = e.Object.Version
	} else if body, err = e.ManifestText(r); err == nil {
		id.Version = store.VersionOf(body)
	} else {
		return nil, 0, err
	}
	shown, known := ms.rendered.Get(id)
	if !known && body == nil {
		if body, err = e.ManifestText(r); err != nil {
			return nil, 0, err
		}
	}
	hasSpans := !known && ms.forms.SplitRanges && !e.Response.NoTransform && manifest.HasSpans(body)
	if !known && !hasSpans && len(body) > largeBytes { // splitting may wait for the origin
		ms.readingLarge.Lock()
		defer ms.readingLarge.Unlock()
		shown, known = ms.rendered.Get(id)
	}
	if !known {
		shown = ms.render(r.Address, body, body, e.Response.NoTransform)
		shown.hasSpans = hasSpans
	}
	// The catalog has the split form whoever asks, so that it knows the segments of those who ask by range too.
	personal := shown.hasCredentials || e.Response.IsPersonal()
	waits := shown.hasSpans && wantsSplit()
	split, pending := ms.split(r, shown, personal, waits)
	learnt, title := cmp.Or(split, shown), uint64(0)
	if shown.unreadable == nil && !pending {
		title, err = ms.learn(r.Address, learnt, personal)
	}
	if !known {
		shown.unreadable = err
		if err != nil {
			ms.cache.Logger.Warn("a manifest is served but not indexed",
				"manifest", ms.keys.Name(r.Address), "reason", err)
		}
		const overheadBytes = 512
		ms.rendered.Add(id, shown, int64(len(shown.original)+len(learnt.original)+len(learnt.Text)+overheadBytes))
	}
	if waits {
		return learnt, title, nil
	}
	return shown, title, nil
}

func (ms *Manifests) learn(address string, m *Rendering, personal bool) (uint64, error) {
	return ms.catalog.Learn(catalog.Manifest{
		URL:         address,
		Fingerprint: catalog.Fingerprint(int64(len(m.original))<<32 | int64(m.checksum)),
		Body:        func() []byte { return m.original },
		Personal:    personal,
	})
}

// WantSplit is for [Manifests.Learn], when the edge itself needs the manifest.
func WantSplit() bool { return true }

type thinned struct {
	ids     []string
	firstID string
	*Rendering
}

// Without is [manifest.Without] for a rendering.
func (ms *Manifests) Without(address string, shown *Rendering, ids []string, firstID string) *Rendering {
	made := shown.thinned.Load()
	if made == nil || !slices.Equal(made.ids, ids) || made.firstID != firstID {
		made = &thinned{ids: ids, firstID: firstID}
		if body := manifest.Without(shown.original, ids, firstID); body != nil {
			made.Rendering = ms.render(address, body, shown.original, false)
		}
		shown.thinned.Store(made)
	}
	return made.Rendering
}

// render takes a manifest, and the origin's own, which it may have been made from.
func (ms *Manifests) render(address string, body, origins []byte, noTransform bool) *Rendering {
	r := &Rendering{original: body, checksum: store.VersionOf(body).Checksum}
	if texts := manifest.Pieces(body); texts != nil && !noTransform {
		ms.renderPieces(r, address, texts) // pieces.go
	} else {
		ms.renderWhole(r, address, noTransform)
	}
	if !bytes.Equal(r.Text, origins) { // other settings give another text, which needs another tag
		r.Derivation = fmt.Sprintf("%08x", store.VersionOf(r.Text).Checksum)
	}
	return r
}

func (ms *Manifests) renderWhole(r *Rendering, address string, noTransform bool) {
	r.Text = r.original
	r.hasCredentials = ms.keys.HasCredentials(r.original)
	if !noTransform {
		r.Text = manifest.Rewrite(r.Text, func(ref string) string { return ms.cache.Origins.ToEdge(address, ref) })
	}
	if !noTransform && ms.forms.DropPatches {
		r.Text = manifest.WithoutPatches(r.Text)
	}
	if !noTransform && ms.forms.AskForCMCD {
		r.Text = manifest.AskForCMCD(r.Text)
	}
	r.Gzipped = sync.OnceValue(func() []byte { return gzipOf(r.Text, deflate(r.Text)) })
}

// Fetcher returns a way to get playlists and init segments in a viewer's name.
func (ms *Manifests) Fetcher(viewer Credentials) catalog.Fetch {
	return func(ctx context.Context, url string) ([]byte, error) {
		if !viewer.awaitSigned(url) {
			return nil, errUnsigned
		}
		return ms.read(ctx, viewer.Request(url))
	}
}

// read returns a small object's body. If that is a manifest, it has been learnt.
func (ms *Manifests) read(ctx context.Context, r *cache.Request) ([]byte, error) {
	r.Background = true
	e, err := ms.cache.Get(ctx, r)
	if err != nil {
		return nil, err
	}
	defer e.Close()
	switch {
	case e.Response.Status != http.StatusOK:
		return nil, fmt.Errorf("the origin answered %d", e.Response.Status)
	case e.Response.Refusal == httpcache.Page:
		return nil, errPage
	case !e.Response.Manifest:
		return e.Bytes(manifest.MaxBytes)
	}
	shown, _, err := ms.Learn(r, e, WantSplit)
	if err != nil {
		return nil, err
	}
	return shown.original, nil
}

// ForgetRenderings is for a change of the routes, which URLs in manifests are rewritten by.
func (ms *Manifests) ForgetRenderings() { ms.routeChanges.Add(1) }

// ReadStored returns a body without asking the origin.
func (ms *Manifests) ReadStored(url string) ([]byte, error) {
	e := ms.cache.Peek(ms.keys.CredentialsOf("", nil).Request(url))
	if e == nil {
		return nil, cache.ErrNotCached
	}
	defer e.Close()
	if e.Response.Status != http.StatusOK {
		return nil, cache.ErrNotCached
	}
	return e.Bytes(manifest.MaxBytes)
}
