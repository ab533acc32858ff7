package cache

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	// manifestLifetime applies where the origin gives none.
	manifestLifetime = time.Minute
	// unreadableLifetime caps that of a manifest which may be live for all we know.
	unreadableLifetime = time.Second
)

type readCloser struct {
	io.Reader
	io.Closer
}

// takeManifest reads a manifest whole, because its content limits its lifetime.
// One past the size limit goes on as any other body.
func (f *flight) takeManifest(body io.ReadCloser) (io.ReadCloser, error) {
	r, decoded := f.response, io.Reader(body)
	switch coding := strings.ToLower(r.Header.Get("Content-Encoding")); {
	case coding == "", coding == "identity":
	case (coding == "gzip" || coding == "x-gzip") && !r.NoTransform:
		var err error
		if decoded, err = gzip.NewReader(body); err != nil {
			return nil, fmt.Errorf("the manifest is not the gzip that its header says: %w", err)
		}
		tag := r.Header.Get("Etag")
		r.Header, f.sizeBytes = r.Header.Without("Content-Encoding", "Etag", "Content-Md5", "Content-Digest", "Repr-Digest", "Digest", "X-Goog-Hash"), -1
		if tag != "" {
			r.Header = append(r.Header, httpcache.Field{Name: "Etag", Value: "W/" + strings.TrimPrefix(tag, "W/")})
		}
	default:
		r.Lifetime = min(r.Lifetime, unreadableLifetime)
		return body, nil
	}
	text, err := io.ReadAll(io.LimitReader(decoded, manifest.MaxBytes+1))
	if err != nil {
		return nil, err
	}
	if len(text) > manifest.MaxBytes {
		r.Lifetime = min(r.Lifetime, unreadableLifetime)
		return readCloser{io.MultiReader(bytes.NewReader(text), decoded), body}, nil
	}
	r.Manifest, f.sizeBytes = true, int64(len(text))
	switch doc, err := manifest.Parse(text, manifest.Source{URL: f.address}); {
	case err != nil:
		limitLifetime(r, unreadableLifetime)
	case doc.Live:
		limitLifetime(r, doc.Lifetime)
	}
	return readCloser{bytes.NewReader(text), body}, nil
}

// limitLifetime holds for caches downstream too. The validators go, because
// those made from a file's time miss a change within the same second.
func limitLifetime(r *httpcache.Response, limit time.Duration) {
	r.Lifetime, r.StaleWhileRevalidate, r.StaleIfError = min(r.Lifetime, limit), 0, 0
	d := httpcache.ParseDirectives(r.Header.Get("Cache-Control"))
	value := fmt.Sprintf("max-age=%d", r.Lifetime/time.Second)
	for _, kept := range []struct {
		set  bool
		name string
	}{{d.NoStore, "no-store"}, {d.NoCache, "no-cache"}, {d.Private, "private"}, {d.NoTransform, "no-transform"}} {
		if kept.set {
			value += ", " + kept.name
		}
	}
	r.Header = append(r.Header.Without("Cache-Control", "Expires", "Etag", "Last-Modified"), httpcache.Field{Name: "Cache-Control", Value: value})
}
