package cache

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// GetFile is Get for an object that may be a large file, such as a plain MP4. That is kept in slices, so that whatever
// was fetched of it stays, and any range can be served from those. isFilm says that it is likely to be one.
func (c *Cache) GetFile(ctx context.Context, r *Request, isFilm bool) (*Entry, error) {
	file, _ := c.files.Get(r.URL)
	if isFilm || file.totalBytes > c.largeBytes() || c.Store.Has(r.Slice(1).key()) {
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

// Slice returns the request for one slice of r's file. The first is 1, and 0 stands for the whole file.
func (r *Request) Slice(number int64) *Request {
	part := *r
	part.slice = number
	return &part
}

// Slices returns how many slices the entry's file has, or 0 if it is kept whole.
func (e *Entry) Slices() int64 {
	if e.slices == nil {
		return 0
	}
	return slicesIn(e.SizeBytes)
}

// FirstPart returns the first slice of an entry that has not been read yet, or the entry itself if it is kept whole.
// It is closed together with the entry.
func (e *Entry) FirstPart() *Entry {
	if e.slices == nil {
		return e
	}
	return e.slices.current
}

// hasSlicesFor reports whether stored slices hold all of a range.
func (c *Cache) hasSlicesFor(r *Request, want httpcache.Range) bool {
	first := c.Store.Get(r.Slice(max(0, want.First)/sliceBytes + 1).key())
	if first == nil {
		return false
	}
	defer first.Close()
	if first.Response.Status == http.StatusOK { // the file is no larger than a slice
		return true
	}
	offset, length := want.Within(first.Response.TotalBytes)
	return length > 0 && c.hasSlices(r, offset, length)
}

// dropVersion is for a file of which the origin has another version now. A pinned one stays for when the origin is
// away.
func (c *Cache) dropVersion(url string) {
	parts := c.Store.Family(url)
	pinned := slices.IndexFunc(parts, c.Store.Ledger.IsPinned)
	if pinned < 0 {
		c.Store.Invalidate(url)
		return
	}
	for _, key := range parts {
		if c.Store.Ledger.IsPinned(key) {
			c.Doubt(key)
		} else {
			c.Store.Remove(key)
		}
	}
	if c.Outdated != nil {
		c.Outdated(parts[pinned])
	}
}

// Films yields the URL of each video file of which slices have lately been fetched, and which of its slices are stored.
func (c *Cache) Films(yield func(url string, isStored []bool) bool) {
	const mostSlices = 100_000
	for _, url := range c.files.Keys() {
		file, _ := c.files.Get(url)
		if !file.media || !file.isSliced {
			continue
		}
		r := &Request{URL: url}
		isStored := make([]bool, min(mostSlices, slicesIn(file.totalBytes)))
		for i := range isStored {
			isStored[i] = c.Store.Has(r.Slice(int64(i + 1)).key())
		}
		if slices.Contains(isStored, true) && !yield(url, isStored) {
			return
		}
	}
}

func slicesIn(sizeBytes int64) int64 { return (sizeBytes + sliceBytes - 1) / sliceBytes }
