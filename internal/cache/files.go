package cache

import (
	"context"
	"errors"
	"net/http"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// GetFile is Get for an object that may be a large file, such as a plain MP4. That is kept in slices, so that whatever
// was fetched of it stays, and any range can be served from those. isFilm says that it is likely to be one.
func (c *Cache) GetFile(ctx context.Context, r *Request, isFilm bool) (*Entry, error) {
	if file, _ := c.files.Get(r.URL); isFilm || file.totalBytes > c.largeBytes() {
		return c.getInSlices(ctx, r)
	}
	e, err := c.Get(ctx, r)
	if err != nil || !c.isLargeFile(e) {
		return e, err
	}
	e.reader.flight.abandonFor(e)
	return c.getInSlices(ctx, r)
}

func (c *Cache) largeBytes() int64 { return min(maxSpanBytes, c.MaxObjectBytes) }

func (c *Cache) isLargeFile(e *Entry) bool {
	r := e.Response
	isSliceable := r.Header.Get("Accept-Ranges") == "bytes" && r.StrongValidator() != ""
	isFetchedFilm := e.reader != nil && r.Status == http.StatusOK && r.Media && r.Storable
	return isFetchedFilm && isSliceable && e.SizeBytes > c.largeBytes()
}

// abandonFor closes an entry, and ends its fetch unless others are reading that too.
func (f *flight) abandonFor(e *Entry) {
	f.unlist()
	e.Close()
	f.dispose()
}

func (c *Cache) getInSlices(ctx context.Context, r *Request) (*Entry, error) {
	whole, _ := httpcache.ParseRange("bytes=0-")
	e, err := c.GetRange(ctx, r, whole, &httpcache.Conditions{})
	if err == nil && e.Response.Status == http.StatusRequestedRangeNotSatisfiable { // it is empty
		e.Close()
		err = ErrNotSliceable
	}
	if errors.Is(err, ErrNotSliceable) {
		return c.Get(ctx, r)
	}
	return e, err
}
