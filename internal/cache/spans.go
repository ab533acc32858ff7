package cache

import (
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

// pieceOfSpan returns the request for the file's range, if r is for a span.
func (r *Request) pieceOfSpan() (*Request, httpcache.Range, bool) {
	url, span, ok := manifest.CutSpan(r.URL)
	if !ok || r.piece != "" {
		return nil, httpcache.Range{}, false
	}
	piece := *r
	piece.Address, _, _ = manifest.CutSpan(r.Address)
	piece.URL, piece.piece = url, httpcache.Range(span).String()
	return &piece, httpcache.Range(span), true
}

func (r *Request) wholeFile() *Request {
	file := *r
	file.piece = ""
	return &file
}

// storedSpan looks for the piece, and then for all of its file.
func storedSpan(piece *Request, span httpcache.Range, find func(*Request) *Entry) *Entry {
	e := find(piece)
	if e == nil {
		e = find(piece.wholeFile())
	}
	if e != nil && !piece.AsRange {
		e, _ = e.narrowed(span, span) // a fetch will tell what is wrong
	}
	return e
}

func (c *Cache) getSpan(piece *Request, span httpcache.Range) (*Entry, error) {
	if e := storedSpan(piece, span, func(r *Request) *Entry { return c.Lookup(r, time.Now()) }); e != nil {
		return e, nil
	}
	if piece.Neighbour != nil { // neighbours share only whole objects
		return nil, ErrNotCached
	}
	e, err := (*Entry)(nil), ErrNotSliceable
	if span.Last-span.First < min(maxPieceBytes, c.MaxObjectBytes) {
		e, err = c.Get(piece)
	}
	if errors.Is(err, ErrNotSliceable) && !piece.Directives.OnlyIfCached {
		e, err = c.forwardRange(piece, span)
	}
	if err != nil || piece.AsRange {
		return e, err
	}
	return e.narrowed(span, span)
}

// forwardSpan takes a Range field to count from the start of the span.
func (c *Cache) forwardSpan(piece *Request, span httpcache.Range) (*Entry, error) {
	want := span
	if within, ok := httpcache.ParseRange(piece.field("Range")); ok {
		if offset, length := within.Within(span.Last + 1 - span.First); length > 0 {
			want = httpcache.Range{First: span.First + offset, Last: span.First + offset + length - 1}
		}
	}
	e, err := c.forwardRange(piece, want)
	if err != nil {
		return nil, err
	}
	return e.narrowed(want, span)
}

func (c *Cache) forwardRange(piece *Request, want httpcache.Range) (*Entry, error) {
	file := piece.wholeFile()
	header := append(file.Header().Without("Range", "If-Range", "Accept-Encoding"),
		httpcache.Header{{Name: "Range", Value: "bytes=" + want.String()}, {Name: "Accept-Encoding", Value: "identity"}}...)
	file.Header = func() httpcache.Header { return header }
	return c.Forward(http.MethodGet, file, nil)
}

// narrowed makes a response with the bytes in want look like one for the span's URL. If it lacks them, it is closed.
func (e *Entry) narrowed(want, span httpcache.Range) (*Entry, error) {
	cut, length := *e.Response, want.Last+1-want.First
	switch first, count, _, _ := httpcache.ParseContentRange(cut.Header.Get("Content-Range")); {
	case cut.Status == http.StatusPartialContent && first == want.First && count == length:
	case cut.Status == http.StatusOK && (e.SizeBytes < 0 || e.SizeBytes > want.Last) && cut.Header.Get("Content-Encoding") == "":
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
		cut.Header.Add("Content-Range", fmt.Sprintf("bytes %d-%d/%d", want.First-span.First, want.Last-span.First, span.Last+1-span.First))
	}
	e.Response, e.SizeBytes = &cut, length
	return e, nil
}

var notOfASpan = append([]string{"Content-Range", "Content-Location"}, httpcache.ContentDigests...)
