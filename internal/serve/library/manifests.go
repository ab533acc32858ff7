package library

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"sync"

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

	original       []byte
	hasCredentials bool
	unreadable     error
}

// LearnManifest gives a manifest to the catalog, and returns its title's ID or 0.
// One that cannot be read is served all the same.
func (l *Library) LearnManifest(r *cache.Request, e *cache.Entry) (*Rendering, uint64, error) {
	var body []byte
	var err error
	id := objectVersion{key: r.URLKey()}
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
		shown = l.render(r.Address, body, e.Response.NoTransform)
	}
	var title uint64
	if shown.unreadable == nil {
		title, err = l.Catalog.Learn(catalog.Manifest{
			URL: r.Address, Fingerprint: catalog.Fingerprint(id.SizeBytes<<32 | int64(id.Checksum)), Body: func() []byte { return shown.original },
			Personal: shown.hasCredentials || e.Response.IsPersonal(),
		})
	}
	if !known {
		if shown.unreadable = err; err != nil {
			l.Logger.Warn("a manifest is served but not indexed", "manifest", l.Name(r.Address), "reason", err)
		}
		const overheadBytes = 512
		l.rendered.Add(id, shown, int64(len(shown.original)+len(shown.Text)+overheadBytes))
	}
	return shown, title, nil
}

func (l *Library) render(address string, body []byte, noTransform bool) *Rendering {
	text := body
	if !noTransform {
		text = manifest.Rewrite(body, func(ref string) string { return l.Origins.ToEdge(address, ref) })
		if l.AskForCMCD {
			text = manifest.AskForCMCD(text)
		}
	}
	derivation := ""
	if !bytes.Equal(text, body) { // other settings give another text, which needs another tag
		derivation = fmt.Sprintf("%08x", store.VersionOf(text).Checksum)
	}
	return &Rendering{original: body, hasCredentials: secret.InText(body, l.IgnoredParameters), Text: text, Derivation: derivation, Gzipped: sync.OnceValue(func() []byte {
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
		shown, _, err := l.LearnManifest(r, e)
		if err != nil {
			return nil, err
		}
		return shown.original, nil
	}
}
