package edge

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"sync"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

type manifestTables struct {
	rendered *lru.Table[objectVersion, *rendering]
	// growing are the files whose ranges a low-latency playlist lists while they are still being written.
	growing *lru.Table[string, struct{}]
}

type objectVersion struct {
	key store.Key
	store.Version
}

// A rendering is a manifest as viewers get it.
type rendering struct {
	original, text []byte
	derivation     string // empty if text is the original
	gzipped        func() []byte
	unreadable     error
}

func newManifestTables() manifestTables {
	const renderedBytes, growingFiles = 48 << 20, 4096
	return manifestTables{lru.New[objectVersion, *rendering](renderedBytes, nil), lru.New[string, struct{}](growingFiles, nil)}
}

func (t *manifestTables) isGrowing(url string) bool {
	_, ok := t.growing.Get(url)
	return ok
}

// learnManifest gives a manifest to the catalog, and returns its title's ID or 0.
// One that cannot be read is served all the same.
func (s *Server) learnManifest(r *cache.Request, e *cache.Entry) (*rendering, uint64, error) {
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
	shown, known := s.manifests.rendered.Get(id)
	if !known {
		if e.Object != nil {
			if body, err = e.Bytes(manifest.MaxBytes); err != nil {
				return nil, 0, err
			}
		}
		shown = s.render(r.Address, body, e.Response.NoTransform)
	}
	var title uint64
	if shown.unreadable == nil {
		title, err = s.catalog.Learn(r.Address, catalog.Fingerprint(id.SizeBytes<<32|int64(id.Checksum)), func() []byte { return shown.original })
	}
	if !known {
		if shown.unreadable = err; err != nil {
			s.config.Logger.Warn("a manifest is served but not indexed", "manifest", withoutTokens(s.origins.Name(r.Address)), "reason", err)
		}
		const overheadBytes = 512
		s.manifests.rendered.Add(id, shown, int64(len(shown.original)+len(shown.text)+overheadBytes))
	}
	return shown, title, nil
}

func (s *Server) render(address string, body []byte, noTransform bool) *rendering {
	text := body
	if !noTransform {
		text = manifest.Rewrite(body, func(ref string) string { return s.origins.ToEdge(address, ref) })
		if s.config.AskForCMCD {
			text = manifest.AskForCMCD(text)
		}
	}
	for _, url := range manifest.RangedParts(body, address) {
		s.manifests.growing.Add(s.cacheKey(url), struct{}{}, 1)
	}
	derivation := ""
	if !bytes.Equal(text, body) { // other settings give another text, which needs another tag
		derivation = fmt.Sprintf("%08x", store.VersionOf(text).Checksum)
	}
	return &rendering{original: body, text: text, derivation: derivation, gzipped: sync.OnceValue(func() []byte {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, _ = w.Write(text) // to memory
		_ = w.Close()
		return packed.Bytes()
	})}
}

func (x *exchange) prepareManifest() error {
	const minGzipBytes = 1 << 10
	shown, title, err := x.learnManifest(&x.Request, x.entry)
	if err != nil {
		return err
	}
	if title != 0 {
		x.noteLoaded(title)
	}
	x.text, x.derivation = shown.text, shown.derivation
	x.mayGzip = len(shown.text) >= minGzipBytes && !x.entry.Response.NoTransform
	if x.mayGzip && !x.hasRange && httpcache.AcceptsGzip(x.encodings) {
		x.text, x.gzipped, x.derivation = shown.gzipped(), true, x.derivation+"gzip"
	}
	return nil
}

// fetcher returns a way to get playlists and init segments as this viewer would, which outlives the exchange.
func (x *exchange) fetcher() catalog.Fetch { return x.fetcherWith(x.borrowedHeader()) }

// borrowedHeader returns the viewer's fields, for requests that the edge makes in its name.
func (x *exchange) borrowedHeader() httpcache.Header {
	return x.forwardedHeader().Without("Cache-Control", "Pragma", "X-Request-Id")
}

func (s *Server) fetcherWith(header httpcache.Header) catalog.Fetch {
	return func(url string) ([]byte, error) {
		r := s.requestLike(url, header)
		r.Background = true
		e, err := s.cache.Get(r)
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
		shown, _, err := s.learnManifest(r, e)
		if err != nil {
			return nil, err
		}
		return shown.original, nil
	}
}
