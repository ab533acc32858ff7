package library

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/secret"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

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
	splitting      atomic.Pointer[splitting]
}

// LearnManifest gives a manifest to the catalog, and returns its title's ID or 0.
// One that cannot be read is served all the same. If wantsSplit agrees, its byte ranges get URLs of their own where they can.
func (l *Library) LearnManifest(r *cache.Request, e *cache.Entry, wantsSplit func() bool) (*Rendering, uint64, error) {
	var body []byte
	var err error
	id := objectVersion{key: r.URLKey(), routes: l.routeChanges.Load()}
	if e.Object != nil {
		id.Version = e.Object.Version
	} else if body, err = e.Bytes(manifest.MaxBytes); err == nil {
		id.Version = store.VersionOf(body)
	} else {
		return nil, 0, err
	}
	shown, known := l.rendered.Get(id)
	if !known {
		if e.Object != nil {
			if body, err = e.Bytes(manifest.MaxBytes); err != nil {
				return nil, 0, err
			}
		}
		shown = l.render(r.Address, body, body, e.Response.NoTransform)
		shown.hasSpans = l.SplitRanges && !e.Response.NoTransform && manifest.HasSpans(body)
	}
	// The catalog has the split form whoever asks, so that it knows the segments of those who ask by range too.
	personal, waits := shown.hasCredentials || e.Response.IsPersonal(), shown.hasSpans && wantsSplit()
	split, pending := l.split(r, shown, personal, waits)
	learnt, title := cmp.Or(split, shown), uint64(0)
	if shown.unreadable == nil && !pending {
		title, err = l.learn(r.Address, learnt, personal)
	}
	if !known {
		shown.unreadable = err
		if err != nil {
			l.Logger.Warn("a manifest is served but not indexed", "manifest", l.Name(r.Address), "reason", err)
		}
		const overheadBytes = 512
		l.rendered.Add(id, shown, int64(len(shown.original)+len(learnt.original)+len(learnt.Text)+overheadBytes))
	}
	if waits {
		return learnt, title, nil
	}
	return shown, title, nil
}

func (l *Library) learn(address string, m *Rendering, personal bool) (uint64, error) {
	return l.Catalog.Learn(catalog.Manifest{
		URL: address, Fingerprint: catalog.Fingerprint(int64(len(m.original))<<32 | int64(m.checksum)), Body: func() []byte { return m.original }, Personal: personal,
	})
}

// WantSplit is for [Library.LearnManifest], when the edge itself needs the manifest.
func WantSplit() bool { return true }

type thinned struct {
	ids []string
	*Rendering
}

// Without returns a manifest that lacks some renditions, or nil if it cannot be changed so.
func (l *Library) Without(address string, shown *Rendering, ids []string) *Rendering {
	made := shown.thinned.Load()
	if made == nil || !slices.Equal(made.ids, ids) {
		made = &thinned{ids: ids}
		if body := manifest.Without(shown.original, ids); body != nil {
			made.Rendering = l.render(address, body, shown.original, false)
		}
		shown.thinned.Store(made)
	}
	return made.Rendering
}

// render takes a manifest, and the origin's own, which it may have been made from.
func (l *Library) render(address string, body, origins []byte, noTransform bool) *Rendering {
	text := body
	if !noTransform {
		text = manifest.Rewrite(body, func(ref string) string { return l.Origins.ToEdge(address, ref) })
		if l.AskForCMCD {
			text = manifest.AskForCMCD(text)
		}
	}
	derivation := ""
	if !bytes.Equal(text, origins) { // other settings give another text, which needs another tag
		derivation = fmt.Sprintf("%08x", store.VersionOf(text).Checksum)
	}
	return &Rendering{original: body, checksum: store.VersionOf(body).Checksum, hasCredentials: secret.InText(body, l.IgnoredParameters), Text: text, Derivation: derivation, Gzipped: sync.OnceValue(func() []byte {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, _ = w.Write(text) // to memory
		_ = w.Close()
		return packed.Bytes()
	})}
}

// Fetcher returns a way to get playlists and init segments with a viewer's fields.
func (l *Library) Fetcher(header httpcache.Header) catalog.Fetch {
	return func(url string) ([]byte, error) {
		r := l.RequestLike(url, header)
		r.Background = true
		e, err := l.Cache.Get(r)
		if err != nil {
			return nil, err
		}
		defer e.Close()
		switch {
		case e.Response.Status != http.StatusOK:
			return nil, fmt.Errorf("the origin answered %d", e.Response.Status)
		case !e.Response.Manifest:
			return e.Bytes(manifest.MaxBytes)
		}
		shown, _, err := l.LearnManifest(r, e, WantSplit)
		if err != nil {
			return nil, err
		}
		return shown.original, nil
	}
}

// ForgetRenderings is for a change of the routes, which URLs in manifests are rewritten by.
func (l *Library) ForgetRenderings() { l.routeChanges.Add(1) }

// ReadStored is a catalog.Fetch that never asks the origin.
func (l *Library) ReadStored(url string) ([]byte, error) {
	e := l.Cache.Peek(l.RequestLike(url, nil))
	if e == nil {
		return nil, cache.ErrNotCached
	}
	defer e.Close()
	if e.Response.Status != http.StatusOK {
		return nil, cache.ErrNotCached
	}
	return e.Bytes(manifest.MaxBytes)
}
