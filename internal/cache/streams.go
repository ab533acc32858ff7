package cache

import (
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file is about responses that are no files: those of a platform's API, and broadcasts without an end.

// Relay passes a request to the origin as it is, with its body as a stream, and sets no limit on the wait.
// The exchange ends with ctx, or when the entry is closed. It does not count against [Cache.QuietFor].
func (c *Cache) Relay(ctx context.Context, method string, r *Request, body origin.Upload) (*Entry, error) {
	if part, _, ok := r.inFile(); ok && method == http.MethodOptions {
		r = part.wholeFile()
	}
	relayed := *r
	relayed.Yields = true
	return c.forward(ctx, &flight{method: method, upload: &body, bypass: true}, &relayed)
}

// Upstream returns where to write to the origin, after it has answered a relayed request with 101.
func (e *Entry) Upstream() io.Writer { return e.reader.flight.upstream }

// Relayed returns how many relayed requests are under way.
func (c *Cache) Relayed() int64 { return c.relayed.Load() }

func (f *flight) relay() (*http.Response, error) {
	f.cache.relayed.Add(1)
	context.AfterFunc(f.ctx, func() { f.cache.relayed.Add(-1) })
	response, err := f.cache.Origins.Relay(f.ctx, f.method, f.address, f.header, *f.upload)
	if err != nil {
		return nil, err
	}
	if tunnel, ok := response.Body.(io.ReadWriteCloser); ok && response.StatusCode == http.StatusSwitchingProtocols {
		f.upstream, response.ContentLength = tunnel, -1
		context.AfterFunc(f.ctx, func() { _ = tunnel.Close() })
	}
	return response, nil
}

// mayHoldVideo reports whether a body of that type is worth waiting for, to see from its start what it is.
func mayHoldVideo(contentType string) bool {
	for _, other := range []string{"event-stream", "json", "html", "javascript", "multipart/"} {
		if strings.Contains(strings.ToLower(contentType), other) {
			return false
		}
	}
	return true
}

// isEncodedVideo reports whether the viewer's Accept-Encoding has made the origin compress what the edge has to read.
func (f *flight) isEncodedVideo(e *httpcache.Exchange) bool {
	contentType := e.Header.Get("Content-Type")
	isVideo := manifest.TypedLike(contentType) || manifest.NamedLikeMedia("", contentType)
	return isVideo && f.header.Get("Accept-Encoding") != "" && e.Header.Get("Content-Encoding") != ""
}

// isEndless reports whether a body has turned out to be a broadcast, such as an IPTV channel. Nothing says that it is a
// file, and it keeps coming. Whoever asks for it later must get what is sent then.
func (f *flight) isEndless() bool {
	const afterLasting = 2 * time.Second
	r := f.response
	if f.listed || f.sizeBytes >= 0 || (!r.Guessed && r.Lifetime > 0) || validatorOf(r) != "" {
		return false
	}
	return time.Since(f.firstByteAt) > afterLasting && f.neighbour == nil
}

// notePrivacy remembers a URL whose response was of no use to others, so that their requests do not wait for each
// other.
func (f *flight) notePrivacy() {
	r := f.response
	switch {
	case !f.unhurried:
	case !r.Storable || r.NeedsValidation(time.Now()):
		f.cache.private.Add(f.key, struct{}{}, 1)
	default:
		f.cache.private.Remove(f.key)
	}
}

// letGo ends a fetch that is not being stored, once nobody reads it. It needs the lock.
func (f *flight) letGo() {
	if len(f.readers) == 0 && f.isDisposable && f.cancel != nil {
		f.cancel()
	}
}

// dispose is for a fetch that nobody can join any more, and that will not be stored.
func (f *flight) dispose() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.isDisposable = true
	f.letGo()
}
