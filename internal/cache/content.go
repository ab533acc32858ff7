package cache

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// unreadableLifetime caps that of a manifest which may be live for all we know.
const unreadableLifetime = time.Second

// keyBytes is the size of an AES-128 key, which some origins send under any name or type.
const keyBytes = 16

type readCloser struct {
	io.Reader
	io.Closer
}

// A replay is a body whose start has been read into a chunk already.
type replay struct {
	io.ReadCloser
	chunk *[chunkBytes]byte
	start []byte
	err   error // that came with the start
}

func (r *replay) Read(p []byte) (n int, err error) {
	if r.chunk == nil && r.err == nil {
		return r.ReadCloser.Read(p)
	}
	n = copy(p, r.start)
	r.start = r.start[n:]
	if len(r.start) > 0 {
		return n, nil
	}
	if r.chunk != nil {
		chunks.Put(r.chunk)
		r.chunk = nil
	}
	return n, r.err
}

// peek reads until the body's start shows what it is.
func peek(body io.ReadCloser) (*replay, manifest.Content) {
	r := &replay{ReadCloser: body, chunk: takeChunk()}
	content := manifest.Undecided
	for content == manifest.Undecided {
		var n int
		n, r.err = body.Read(r.chunk[len(r.start):])
		r.start = r.chunk[:len(r.start)+n]
		content = manifest.Sniff(r.start, r.err != nil)
	}
	return r, content
}

// sniff finds out what a body is, and returns it whole again. Its first bytes count for more than its name or type.
func (f *flight) sniff(e *httpcache.Exchange, body io.ReadCloser) (manifest.Content, io.ReadCloser, error) {
	contentType, listed := e.Header.Get("Content-Type"), f.listed
	named := manifest.NamedLike(f.url) || manifest.TypedLike(contentType)
	readable := !f.bypass && e.Header.Get("Content-Encoding") == ""
	succeeded := e.Status == http.StatusOK || e.Status == http.StatusPartialContent
	content := manifest.OtherBytes
	var start []byte
	if succeeded && readable && (!f.unhurried || f.sizeBytes >= 0 || mayHoldVideo(contentType)) {
		var peeked *replay
		peeked, content = peek(body)
		if !listed && peeked.err != nil && !errors.Is(peeked.err, io.EOF) {
			return content, body, peeked.err
		}
		start, body = peeked.start, peeked
	}
	switch {
	case e.Status == http.StatusOK && !f.bypass && content != manifest.Media && content != manifest.Manifest &&
		f.isMessageInstead(start, contentType, readable):
		content = manifest.Page
	case listed:
		content = manifest.Media
	case !succeeded:
	case named && (!readable || content == manifest.OtherText): // though it cannot be read
		content = manifest.Manifest
	case manifest.NamedLike(f.url) && content == manifest.Media:
		content = manifest.OtherBytes // a stream without an end, which must not be played again
	case content != manifest.Manifest && f.sizeBytes != keyBytes && manifest.NamedLikeMedia(f.url, contentType):
		content = manifest.Media
	case e.Status == http.StatusPartialContent && f.cache.isRangedMedia(f.url):
		content = manifest.Media
	}
	return content, body, nil
}

// isMessageInstead reports whether a web page or an error's text has come with status 200, where video should be.
func (f *flight) isMessageInstead(start []byte, contentType string, readable bool) bool {
	namedLikeMedia := manifest.NamedLikeMedia(f.url, "")
	switch {
	case !f.listed && !namedLikeMedia && !manifest.NamedLike(f.url):
		return false
	case f.sizeBytes != 0 && manifest.IsPage(start, contentType):
		return true
	case !readable || f.sizeBytes == keyBytes || manifest.NamedLike(f.url) || manifest.NamedLikeSubtitles(f.url):
		return false
	}
	return manifest.IsMessage(start, contentType, f.listed || (f.stale != nil && f.stale.Response.Media))
}

// contentOf is sniff for a stored response that the origin has confirmed.
func (f *flight) contentOf(stored *httpcache.Response) manifest.Content {
	switch {
	case stored.Manifest:
		return manifest.Manifest
	case stored.Media, f.listed,
		stored.AskedUnixMS == 0 && manifest.NamedLikeMedia(f.url, stored.Header.Get("Content-Type")):
		return manifest.Media
	}
	return manifest.OtherBytes
}

// readUpTo reads a body whole. If that is longer than the limit it returns no text, and the body as it was.
func readUpTo(decoded io.Reader, body io.Closer, expectedBytes, limitBytes int64) ([]byte, io.ReadCloser, error) {
	text := bytes.NewBuffer(make([]byte, 0, min(max(0, expectedBytes), limitBytes)+bytes.MinRead))
	n, err := text.ReadFrom(io.LimitReader(decoded, limitBytes+1))
	whole := text.Bytes()
	if rest := (readCloser{io.MultiReader(text, decoded), body}); n > limitBytes || err != nil {
		return nil, rest, err
	}
	return whole, readCloser{text, body}, nil
}

// checkForToken keeps a small text, such as a steering server's answer, from being shared if it repeats its viewer's
// token.
func (f *flight) checkForToken(body io.ReadCloser) (io.ReadCloser, error) {
	const limitBytes = 64 << 10
	text, body, err := readUpTo(body, body, f.sizeBytes, limitBytes)
	if text == nil || f.repeatsToken(text) {
		f.response.Refuse(httpcache.Personal)
	}
	return body, err
}

// takeManifest reads a manifest whole, because its content limits its lifetime and who may have it.
// One past the size limit goes on as any other body.
func (f *flight) takeManifest(body io.ReadCloser, e *httpcache.Exchange) (io.ReadCloser, error) {
	r := f.response
	decoded, err := f.decode(body)
	if decoded != nil {
		decoded, err = f.admitManifest(decoded)
	}
	var text []byte
	if decoded != nil {
		text, body, err = readUpTo(decoded, body, f.sizeBytes, manifest.MaxBytes)
	}
	if err != nil {
		return nil, err
	}
	if text == nil {
		r.Lifetime = min(r.Lifetime, unreadableLifetime)
		if f.address != f.url {
			r.Refuse(httpcache.Personal)
		}
		return body, nil
	}
	r.Manifest, f.sizeBytes = true, int64(len(text))
	// A token that nothing in the key accounts for was made for this viewer, unless the origin says that it is for all.
	if f.hasToken || f.repeatsToken(text) ||
		(r.Guessed && secret.InText(text, nil) && !secret.InText([]byte(f.url), nil)) {
		r.Refuse(httpcache.Personal)
	}
	live := f.limitByContent(text, e)
	r.Incomparable = live
	if live || f.holdsCredentials(text) {
		f.text = text
	}
	return body, nil
}

// decode returns nil for a coding that the edge cannot or may not undo.
func (f *flight) decode(body io.Reader) (io.Reader, error) {
	r := f.response
	switch coding := strings.ToLower(r.Header.Get("Content-Encoding")); {
	case coding == "", coding == "identity":
		return body, nil
	case (coding != "gzip" && coding != "x-gzip") || r.NoTransform:
		return nil, nil
	}
	decoded, err := gzip.NewReader(body)
	if err != nil {
		return nil, fmt.Errorf("the manifest is not the gzip that its header says: %w", err)
	}
	tag := r.Header.Get("Etag")
	r.Header = r.Header.Without("Content-Encoding", "Etag", "Content-Md5", "Content-Digest", "Repr-Digest", "Digest",
		"X-Goog-Hash")
	f.sizeBytes = -1
	if tag != "" {
		r.Header.Add("Etag", "W/"+strings.TrimPrefix(tag, "W/"))
	}
	return decoded, nil
}

// limitByContent keeps a live manifest from outlasting what it lists, and reports whether it is one.
func (f *flight) limitByContent(text []byte, e *httpcache.Exchange) (live bool) {
	const largeBytes, reloadTargets = 1 << 20, 6
	r := f.response
	if len(text) > largeBytes && bytes.Contains(text[len(text)-64:], []byte("#EXT-X-ENDLIST")) {
		return false // which is all that reading it would tell
	}
	doc, err := manifest.Parse(text, manifest.Source{URL: f.address, NewestOnly: true})
	if err == nil && doc.IsShortened && !f.continuesBroadcast(doc, e.Received) {
		doc, err = manifest.Parse(text, manifest.Source{URL: f.address})
	}
	if err != nil {
		r.LimitLifetime(unreadableLifetime)
		return false
	}
	f.follow(doc, e.Received)
	if !doc.Live {
		return false
	}
	// The time that an origin holds a reload back, or a long link takes, would use up so short a life.
	r.BornUnixMS += e.Received.Sub(e.SentAt).Milliseconds()
	switch {
	case doc.Playlist == nil || !isBlockingReload(f.url):
		r.LimitLifetime(doc.Lifetime)
	case r.Guessed: // a reload names the state that it wants, so its answer stays right
		r.LimitLifetime(doc.Playlist.TargetDuration)
	default:
		r.LimitLifetime(reloadTargets * doc.Playlist.TargetDuration)
	}
	return true
}
