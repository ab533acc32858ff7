package cache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A range of a file can have a URL of its own; see manifest.SpanURL. It is fetched and stored as that range,
// so that players which ask in either way share it, and only looks like a whole object.

var (
	errShortFile = errors.New("the file does not hold the bytes that its manifest names")
	errMovedFile = errors.New("the file has moved to a host that would not know the URL of a span")
)

// inFile returns the request for the file's range, if r is for a span.
func (r *Request) inFile() (*Request, httpcache.Range, bool) {
	url, span, ok := manifest.CutSpan(r.URL)
	if !ok || r.span != "" {
		return nil, httpcache.Range{}, false
	}
	part := *r
	part.Address, _, _ = manifest.CutSpan(r.Address)
	part.URL, part.span = url, httpcache.Range(span).String()
	return &part, httpcache.Range(span), true
}

func (r *Request) wholeFile() *Request {
	file := *r
	file.span = ""
	return &file
}

// storedSpan looks for the span, and then for all of its file.
func storedSpan(part *Request, span httpcache.Range, find func(*Request) *Entry) *Entry {
	e := find(part)
	if e == nil {
		e = find(part.wholeFile())
	}
	if e != nil && !part.AsRange {
		e, _ = e.narrowed(span, span) // a fetch will tell what is wrong
	}
	return e
}

func (c *Cache) getSpan(ctx context.Context, part *Request, span httpcache.Range) (*Entry, error) {
	if e := storedSpan(part, span, func(r *Request) *Entry { return c.Lookup(r, time.Now()) }); e != nil {
		return e, nil
	}
	if part.Neighbour != nil { // neighbours share only whole objects
		return nil, ErrNotCached
	}
	e, err := (*Entry)(nil), ErrNotSliceable
	if span.Last-span.First < min(maxSpanBytes, c.MaxObjectBytes) {
		e, err = c.Get(ctx, part)
	}
	if errors.Is(err, ErrNotSliceable) && !part.Directives.OnlyIfCached {
		e, err = c.forwardRange(ctx, part, span)
	}
	if err != nil || part.AsRange {
		return e, err
	}
	return e.narrowed(span, span)
}

// forwardSpan takes a Range field to count from the start of the span.
func (c *Cache) forwardSpan(ctx context.Context, part *Request, span httpcache.Range) (*Entry, error) {
	want := span
	if within, ok := httpcache.ParseRange(part.field("Range")); ok {
		if offset, length := within.Within(span.Last + 1 - span.First); length > 0 {
			want = httpcache.Range{First: span.First + offset, Last: span.First + offset + length - 1}
		}
	}
	e, err := c.forwardRange(ctx, part, want)
	if err != nil {
		return nil, err
	}
	return e.narrowed(want, span)
}

func (c *Cache) forwardRange(ctx context.Context, part *Request, want httpcache.Range) (*Entry, error) {
	file := part.wholeFile()
	header := append(file.Header().Without("Range", "If-Range", "Accept-Encoding"),
		httpcache.Header{
			{Name: "Range", Value: "bytes=" + want.String()},
			{Name: "Accept-Encoding", Value: "identity"},
		}...)
	file.Header = func() httpcache.Header { return header }
	return c.Forward(ctx, http.MethodGet, file)
}

// narrowed makes a response with the bytes in want look like one for the span's URL. If it lacks them, it is closed.
func (e *Entry) narrowed(want, span httpcache.Range) (*Entry, error) {
	cut, length := *e.Response, want.Last+1-want.First
	switch first, count, _, _ := httpcache.ParseContentRange(cut.Header.Get("Content-Range")); {
	case cut.Status == http.StatusPartialContent && first == want.First && count == length:
	case cut.Status == http.StatusOK && (e.SizeBytes < 0 || e.SizeBytes > want.Last) &&
		cut.Header.Get("Content-Encoding") == "":
		e.skipBytes = want.First
	case cut.Status < http.StatusMultipleChoices, cut.Status == http.StatusRequestedRangeNotSatisfiable:
		e.Close()
		return nil, errShortFile
	case strings.Contains(strings.Split(cut.Header.Get("Location"), "?")[0], "//"):
		e.Close()
		return nil, errMovedFile
	case cut.Header.Get("Location") != "":
		cut.Header = cut.Header.Without("Location")
		cut.Header.Add("Location", manifest.SpanURL(e.Response.Header.Get("Location"), manifest.Span(span)))
		e.Response = &cut
		return e, nil
	default:
		return e, nil
	}
	cut.Status, cut.Header = http.StatusOK, cut.Header.Without(notOfASpan...)
	if want != span {
		cut.Status = http.StatusPartialContent
		cut.Header.Add("Content-Range", fmt.Sprintf("bytes %d-%d/%d", want.First-span.First, want.Last-span.First,
			span.Last+1-span.First))
	}
	e.Response, e.SizeBytes = &cut, length
	return e, nil
}

var notOfASpan = append([]string{"Content-Range", "Content-Location"}, httpcache.ContentDigests...)
