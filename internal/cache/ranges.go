package cache

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A range with two ends is fetched and stored exactly as it is asked for, as a span: players all ask for the
// ranges that a manifest or an index names, and such a range stays true while its file grows.
// A range that runs to the end of a large file is cached in slices instead; see slices.go.
const (
	maxSpanBytes = 32 << 20

	rangedFileBytes, fileOverheadBytes, maxSpans = 16 << 20, 256, 4096
	unsliceableFor                               = 10 * time.Minute
)

// A rangedFile is what the origin has lately said of a file that is asked for by range.
type rangedFile struct {
	validator        string
	totalBytes       int64
	media            bool
	isSliced         bool
	spans            []httpcache.Range // those fetched, which may have been evicted since
	unsliceableUntil time.Time
}

func (c *Cache) isRangedMedia(url string) bool {
	file, _ := c.files.Get(url)
	return file.media || c.broadcasts.isGrowing(url)
}

// GetRange returns a response that holds the bytes in want: a 206 of just those, or a 200 of which only they may be
// sent. It returns [ErrNotSliceable] if the request must go to the origin as it is.
func (c *Cache) GetRange(
	ctx context.Context, r *Request, want httpcache.Range, conditions *httpcache.Conditions,
) (*Entry, error) {
	if _, _, isSpan := manifest.CutSpan(r.URL); isSpan {
		return c.Get(ctx, r)
	}
	growing := c.broadcasts.isGrowing(r.URL)
	if !growing {
		if c.arrivesSoon(r.URL, want) {
			return c.Get(ctx, r)
		}
		if e, err := c.getIfStored(ctx, r); e != nil || err != nil {
			return e, err
		}
	}
	file, _ := c.files.Get(r.URL)
	switch small := min(maxSpanBytes, c.MaxObjectBytes); {
	case !growing && c.hasSlicesFor(r, want):
	case want.First < 0 && -want.First <= small, want.IsClosed() && want.Last-want.First < small, growing:
		return c.getExactRange(ctx, r, want, file.spans, conditions)
	case time.Now().Before(file.unsliceableUntil):
		return nil, ErrNotSliceable
	}
	return c.getSlices(ctx, r, want, conditions)
}

// getIfStored returns the whole object if that needs no fetch of its body, or else nil.
func (c *Cache) getIfStored(ctx context.Context, r *Request) (*Entry, error) {
	if e := c.Lookup(r, time.Now()); e != nil {
		return e, nil
	}
	// Asking whether a large object still holds could bring all of a new one.
	sizeBytes, isStored := c.Store.Size(r.URLKey())
	if isStored && (sizeBytes <= sliceBytes || r.Preloads || c.Origins.Down(r.Address)) {
		return c.Get(ctx, r)
	}
	return nil, nil
}

// getPart gets a slice or a part.
func (c *Cache) getPart(ctx context.Context, r *Request, conditions *httpcache.Conditions) (*Entry, error) {
	e, err := c.Get(ctx, r)
	switch {
	case err != nil:
	case e.Response.Status == http.StatusRequestedRangeNotSatisfiable && *conditions != httpcache.Conditions{}:
		e.Close()
		return nil, ErrNotSliceable // conditions come before the range, and only the origin can judge them now
	case e.Response.Status == http.StatusPartialContent && e.Response.Storable:
		c.credit(r)
	}
	return e, err
}

func (c *Cache) getExactRange(
	ctx context.Context, r *Request, want httpcache.Range, spans []httpcache.Range, conditions *httpcache.Conditions,
) (*Entry, error) {
	part := *r
	e, err := c.cutFromSpan(&part, want, spans), error(nil)
	if e == nil {
		part.span = want.String()
		e, err = c.getPart(ctx, &part, conditions)
	}
	if err == nil && e.Response.Status == http.StatusPartialContent &&
		!conditions.AllowsRange(httpcache.Validators{
			ETag:         e.Response.Header.Get("Etag"),
			LastModified: e.Response.StrongDate(),
		}) {
		e.Close()
		return nil, ErrNotSliceable
	}
	return e, err
}

// cutFromSpan answers from a larger span that is stored, or returns nil.
func (c *Cache) cutFromSpan(r *Request, want httpcache.Range, spans []httpcache.Range) *Entry {
	i := slices.IndexFunc(spans, func(span httpcache.Range) bool {
		return span != want && want.First >= 0 && span.First <= want.First && want.Last <= span.Last
	})
	if i < 0 {
		return nil
	}
	r.span = spans[i].String()
	e := c.Lookup(r, time.Now())
	if e == nil {
		return nil
	}
	c.credit(r)
	cut := *e.Response
	_, total, _ := strings.Cut(cut.Header.Get("Content-Range"), "/")
	cut.Header = cut.Header.Without(httpcache.ContentDigests...)
	cut.Header.Set("Content-Range", "bytes "+want.String()+"/"+total)
	e.Response = &cut
	e.skipBytes = want.First - spans[i].First
	e.SizeBytes = want.Last + 1 - want.First
	return e
}

// takePart checks a 206 against what was asked for.
func (f *flight) takePart() error {
	r := f.response
	offset, length, totalBytes, ok := httpcache.ParseContentRange(r.Header.Get("Content-Range"))
	want, _ := httpcache.ParseRange("bytes=" + f.span)
	growing := totalBytes < 0 || f.cache.broadcasts.isGrowing(f.url)
	if f.span == "" || (ok && length == totalBytes && !growing) {
		err := f.takeSlice()
		f.noteFile(nil, totalBytes, growing)
		return err
	}
	if ok && want.First < 0 {
		ok = offset+length == totalBytes
	} else {
		ok = ok && offset == want.First && offset+length <= want.Last+1
	}
	if !ok || (f.sizeBytes >= 0 && f.sizeBytes != length) {
		return fmt.Errorf("%w: the origin answered with the range %.60q",
			ErrNotSliceable, r.Header.Get("Content-Range"))
	}
	r.Offset, r.TotalBytes = offset, totalBytes
	var span *httpcache.Range
	switch {
	case want.IsClosed() && offset+length == want.Last+1:
		f.sizeBytes, span = length, &want
	case growing: // those who wait for it now can share it, but a later request may get more
		r.Lifetime, r.StaleWhileRevalidate = 0, 0
	default:
		f.sizeBytes = length
	}
	f.noteFile(span, totalBytes, growing)
	return nil
}

// noteFile drops the parts of an earlier version of the file, so that no viewer gets some of each. span may be nil.
func (f *flight) noteFile(span *httpcache.Range, totalBytes int64, growing bool) {
	c, r := f.cache, f.response
	if r.Status != http.StatusPartialContent || !r.Storable {
		return
	}
	file, known := c.files.Get(f.url)
	if !known {
		file, known = c.storedFile(f.url)
	}
	validator := validatorOf(r)
	grown := growing || (f.cache.broadcasts.stemOf(f.url).sinceMS > 0 && totalBytes >= file.totalBytes)
	if known && file.totalBytes != 0 && !grown && (validator != file.validator || totalBytes != file.totalBytes) {
		c.dropVersion(f.url)
		if c.Replaced != nil {
			c.Replaced(f.url)
		}
		file = rangedFile{}
	}
	file.validator = validator
	file.totalBytes = totalBytes
	file.media = file.media || r.Media
	file.isSliced = file.isSliced || f.slice > 0
	if span != nil && len(file.spans) < maxSpans && !slices.Contains(file.spans, *span) {
		file.spans = append(slices.Clip(file.spans), *span)
	}
	c.files.Add(f.url, file, fileOverheadBytes+int64(len(f.url)+16*len(file.spans)))
}

// resume sends the rest of a body to a reader that the others have left behind, by a fetch of its own.
func (f *flight) resume(sink Sink, offset, length int64) error {
	validator := f.response.StrongValidator()
	rest := httpcache.Range{First: f.response.Offset + offset, Last: math.MaxInt64 - 1}
	if validator == "" || f.method != http.MethodGet {
		return errLeftBehind
	}
	if length >= 0 {
		rest.Last = rest.First + length - 1
	}
	header := append(f.header.Without("Range", "If-Range"), httpcache.Header{
		{Name: "Range", Value: "bytes=" + rest.String()},
		{Name: "If-Range", Value: validator},
		{Name: "Accept-Encoding", Value: "identity"},
	}...)
	e, err := f.cache.Forward(f.lasting, http.MethodGet, &Request{
		Address: f.address,
		URL:     f.url,
		Header:  func() httpcache.Header { return header },
	})
	if err != nil {
		return err
	}
	defer e.Close()
	from, _, _, ok := httpcache.ParseContentRange(e.Response.Header.Get("Content-Range"))
	if !ok || from != rest.First ||
		e.Response.Status != http.StatusPartialContent || e.Response.StrongValidator() != validator {
		return errLeftBehind
	}
	return cmp.Or(e.Send(sink, 0, length), sink.Flush())
}

func validatorOf(r *httpcache.Response) string {
	return cmp.Or(r.Header.Get("Etag"), r.Header.Get("Last-Modified"))
}

// storedFile returns what a stored part says of its file, for after a restart.
func (c *Cache) storedFile(url string) (rangedFile, bool) {
	for _, key := range c.Store.Family(url) {
		if o := c.Store.Get(key); o != nil {
			o.Close()
			if o.Response.Status == http.StatusPartialContent && o.Response.Lifetime > 0 {
				return rangedFile{
					validator:  validatorOf(o.Response),
					totalBytes: o.Response.TotalBytes,
					media:      o.Response.Media,
				}, true
			}
		}
	}
	return rangedFile{}, false
}
