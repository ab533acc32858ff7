package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	// A fetch that all have left goes on, for someone may ask again, unless more than
	// maxOrphanBytes are still to come or maxOrphans others are doing so already.
	maxOrphanBytes = 32 << 20
	maxOrphans     = 16
)

var errAbandoned = errors.New("nobody is reading")

// run makes the request, and pumps the body to the store and the readers.
func (f *flight) run(ctx context.Context) {
	var last []byte
	var err error
	f.mu.Lock()
	f.ctx, f.cancel = context.WithCancel(ctx)
	f.letGo()
	f.mu.Unlock()
	defer f.cancel()
	f.lasting, f.startedAt = ctx, time.Now()
	if fault := survive.Run(f.cache.Logger, "a fetch", func() { last, err = f.download() }); fault != nil {
		err = fault
	}
	f.setOrphaned(false)
	f.reportEnd()
	if !f.answered && !errors.Is(err, io.EOF) {
		f.err = err
	}
	f.end(last, err)
	f.answer()
}

// answer lets those who wait for the head go on.
func (f *flight) answer() {
	if !f.answered {
		f.answered = true
		close(f.ready)
	}
}

// reportEnd tells the meter, once.
func (f *flight) reportEnd() {
	if ended := f.onEnd; ended != nil {
		f.onEnd = nil
		now := time.Now()
		firstByteAt := cmp.Or(f.firstByteAt, now)
		ended(Transfer{
			f.receivedBytes, firstByteAt.Sub(f.startedAt), now.Sub(firstByteAt), f.paced || f.transfer.HasYielded(),
		})
	}
}

// download returns as pump does.
func (f *flight) download() (last []byte, err error) {
	c := f.cache
	body, err := f.open()
	switch {
	case err != nil:
		if !errors.Is(err, context.Canceled) && !errors.Is(err, ErrTooLarge) && !errors.Is(err, ErrBusy) &&
			f.neighbour == nil {
			c.originErrors.Add(1)
			c.Logger.Warn("a fetch failed", "object", secret.Blank(c.Origins.Name(f.url)), "error", err)
		}
		f.err = err
		return nil, io.EOF
	case body == nil:
		return nil, io.EOF
	}
	defer body.Close()
	if f.text != nil && f.response.Storable {
		f.keepInMemory()
		f.tellStored()
		f.storing = true
		return f.text, io.EOF
	}
	f.notePrivacy()
	f.beginFill()
	f.answer()
	last, err = f.pump(body)
	if !errors.Is(err, io.EOF) && !errors.Is(err, errAbandoned) && f.ctx.Err() == nil {
		c.originErrors.Add(1)
		c.Logger.Warn("a response broke off", "object", secret.Blank(c.Origins.Name(f.url)), "error", err)
	}
	return last, err
}

// beginFill makes a file for the body, if that is to be stored.
func (f *flight) beginFill() {
	c, key := f.cache, f.key
	if f.asksForPart() && f.response.Status == http.StatusOK {
		key = store.KeyOf(f.url) // it is all there is, or the origin ignores Range
	}
	var err error
	switch {
	case !f.response.Storable:
		f.refusal = f.response.Refusal
	case f.sizeBytes > c.MaxObjectBytes:
		f.refusal = httpcache.TooLarge
	default:
		f.fill, err = c.Store.Create(key, max(0, f.sizeBytes), f.stages != nil)
		if err == nil {
			f.storing = true
			return
		}
		f.refusal = httpcache.CannotWrite
		c.Logger.Warn("cannot store an object", "error", err)
	}
	f.unlist()
	f.dispose()
	if !f.bypass {
		f.noteRefusal()
	}
	// Other errors say nothing of the object, only of the origin or of this request.
	tellsOfObject := f.status < http.StatusBadRequest || f.status == http.StatusNotFound || f.status == http.StatusGone
	if f.stale == nil || f.asksNoStore() || f.refusal == httpcache.Page || !tellsOfObject {
		return
	}
	if f.status < http.StatusMultipleChoices || !f.stale.Response.IsGuarded() {
		f.dropStale()
	}
}

func (f *flight) requestHeader() httpcache.Header {
	header := slices.Clip(f.header)
	if f.bypass {
		return header
	}
	switch accepted := f.header.Get("Accept-Encoding"); {
	case manifest.NamedLike(f.url) && !f.plain && !f.asksForPart():
		header.Add("Accept-Encoding", "gzip")
	case accepted == "":
		header.Add("Accept-Encoding", "identity")
	case f.plain || f.asksForPart():
		header = append(header.Without("Accept-Encoding"), httpcache.Field{Name: "Accept-Encoding", Value: "identity"})
	}
	if f.slice > 0 {
		header = append(header, httpcache.Field{
			Name:  "Range",
			Value: fmt.Sprintf("bytes=%d-%d", (f.slice-1)*sliceBytes, f.slice*sliceBytes-1),
		})
	}
	if f.span != "" {
		header.Add("Range", "bytes="+f.span)
	}
	if f.stale != nil && f.stale.Response.Status < http.StatusMultipleChoices {
		header = append(header, f.stale.Response.Conditions()...)
	}
	return header
}

func (f *flight) send() (response *http.Response, err error) {
	c := f.cache
	if f.neighbour != nil {
		return f.neighbour(f.ctx, f.header)
	}
	ctx := f.ctx
	if f.unhurried && f.stale == nil { // a stale copy is worth more than a long wait
		ctx = origin.Unhurried(ctx)
	}
	switch {
	case f.upload != nil:
		response, err = f.relay()
	case f.bypass:
		response, err = c.Origins.Do(ctx, f.method, f.address, f.requestHeader())
	default:
		response, err = c.Origins.Get(ctx, f.address, f.requestHeader(), &f.transfer, f.splittableBytes())
	}
	if err != nil {
		return nil, err
	}
	if origin.IsFailure(response.StatusCode) {
		c.originErrors.Add(1)
	}
	response.Body = countedBody{response.Body, f}
	return response, nil
}

// splittableBytes returns about how much is asked for, or 0 if it must be asked for in one request.
func (f *flight) splittableBytes() int64 {
	span, isSpan := httpcache.ParseRange("bytes=" + f.span)
	switch {
	case f.stale != nil, f.cache.broadcasts.isGrowing(f.url), f.expectedBytes > maxSpanBytes:
		return 0
	case f.slice > 0:
		return sliceBytes
	case isSpan && span.IsClosed():
		return span.Last + 1 - span.First
	case isSpan:
		return 0
	}
	return f.expectedBytes
}

type countedBody struct {
	io.ReadCloser
	flight *flight
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	f := b.flight
	if f.receivedBytes == 0 && n > 0 {
		f.firstByteAt = time.Now()
	}
	f.receivedBytes += int64(n)
	f.cache.originBytes.Add(int64(n))
	return n, err
}

// open reads the head of the response. It returns no body if the stored one still holds.
func (f *flight) open() (io.ReadCloser, error) {
	sentAt := time.Now()
	response, err := f.send()
	if err != nil {
		return nil, err
	}
	exchange := httpcache.Exchange{
		URL:      f.url,
		Request:  f.header,
		Header:   httpcache.EndToEnd(response.Header),
		Status:   response.StatusCode,
		SentAt:   sentAt,
		Received: time.Now(),
	}
	f.status, f.sizeBytes = response.StatusCode, response.ContentLength
	if f.mostBytes > 0 && f.sizeBytes > f.mostBytes {
		_ = response.Body.Close()
		return nil, ErrTooLarge
	}
	if f.mustAskAgain(&exchange) {
		_ = response.Body.Close()
		return f.open()
	}
	if f.status == http.StatusNotModified && f.stale != nil {
		_ = response.Body.Close()
		f.sizeBytes = f.stale.SizeBytes
		f.confirm(&exchange)
		f.tellAccepted(sentAt)
		f.tellStored()
		return nil, nil
	}
	body, err := f.takeResponse(&exchange, response.Body)
	if body == nil {
		_ = response.Body.Close()
	} else {
		f.tellAccepted(sentAt)
	}
	return body, err
}

// takeResponse judges a response, by as much of its body as that needs. It returns no body after HEAD, or with an
// error.
func (f *flight) takeResponse(e *httpcache.Exchange, body io.ReadCloser) (io.ReadCloser, error) {
	if err := f.guardPreloaded(e); err != nil {
		return nil, err
	}
	content, body, err := f.sniff(e, body)
	if err != nil {
		return nil, err
	}
	f.judge(e, content)
	if !f.bypass && f.status == http.StatusPartialContent {
		err = f.takePart()
	}
	r := f.response
	if r.Status != http.StatusPartialContent && r.Status < http.StatusMultipleChoices {
		r.Span = ""
	}
	switch {
	case err != nil, f.method == http.MethodHead:
		return nil, err
	case f.neighbour != nil && f.cache.broadcasts.predates(f.url, r):
		return nil, errors.New("the neighbour's copy may be of an earlier broadcast")
	case f.bypass:
	case content == manifest.Manifest && r.Status == http.StatusOK:
		body, err = f.takeManifest(body, e)
	case content != manifest.Media && r.Storable && f.address != f.url:
		body, err = f.checkForToken(body)
	}
	if err != nil {
		return nil, err
	}
	return body, nil
}

func (f *flight) asksForPart() bool { return f.slice > 0 || f.span != "" }

func (f *flight) asksNoStore() bool {
	return httpcache.ParseDirectives(f.header.Get("Cache-Control")).NoStore
}

// mustAskAgain changes the request if its answer cannot be used. Each change is made at most once.
func (f *flight) mustAskAgain(e *httpcache.Exchange) bool {
	notModified := e.Status == http.StatusNotModified
	switch {
	case notModified && f.stale != nil && f.stale.Response.IsOtherThan(e.Header): // RFC 9111, section 4.3.4
		if !f.cache.Store.Ledger.IsPinned(f.key) {
			f.cache.Store.Remove(f.key)
		}
		f.stale = nil
		return true
	case !f.bypass && !f.plain && f.isEncodedVideo(e):
		f.plain = true
		return true
	case notModified, f.bypass, f.plain, !manifest.NamedLike(f.url), e.Header.Get("Content-Encoding") == "":
		return false
	}
	// It was the edge that asked for gzip, and it decodes only whole manifests that it may change.
	f.plain = e.Status != http.StatusOK || httpcache.ParseDirectives(e.Header.Get("Cache-Control")).NoTransform
	return f.plain
}

func (f *flight) confirm(notModified *httpcache.Exchange) {
	old := f.stale.Response
	notModified.Header = old.Updated(notModified.Header)
	notModified.Status = old.Status
	if tag := old.Header.Get("Etag"); strings.HasPrefix(tag, "W/") { // it may have been made weak here
		notModified.Header = append(notModified.Header.Without("Etag"), httpcache.Field{Name: "Etag", Value: tag})
	}
	f.judge(notModified, f.contentOf(old))
	f.confirmed = &f.stale.Version
	f.response.Manifest = old.Manifest
	f.response.Offset = old.Offset
	f.response.TotalBytes = old.TotalBytes
	if o := f.cache.Store.Get(f.key); o != nil {
		if !f.response.Storable && !f.asksNoStore() {
			f.dropStale()
		} else if f.response.Storable && o.Version == f.stale.Version {
			f.cache.Store.Refresh(o, f.response)
		}
		o.Close()
	}
}
