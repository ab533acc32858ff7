package cache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// sliceBytes is the unit in which an object that is asked for from some byte to its end is fetched and stored.
const sliceBytes = 1 << 20

// ErrNotSliceable is returned when slices of an object cannot be kept, or cannot be shown to belong together.
var ErrNotSliceable = errors.New("the object cannot be cached in slices")

// takeSlice checks a 206 against what was asked for. One that holds all of the object becomes a 200.
func (f *flight) takeSlice() error {
	r := f.response
	offset, length, totalBytes, ok := httpcache.ParseContentRange(r.Header.Get("Content-Range"))
	if !ok || totalBytes < 0 || offset != max(0, f.slice-1)*sliceBytes || (f.sizeBytes >= 0 && f.sizeBytes != length) ||
		(length != totalBytes && (f.slice == 0 || length != min(sliceBytes, totalBytes-offset))) {
		return fmt.Errorf("%w: the origin answered with the range %.60q",
			ErrNotSliceable, r.Header.Get("Content-Range"))
	}
	r.Header, f.sizeBytes = r.Header.Without("Content-Range"), length
	if length == totalBytes {
		r.Status = http.StatusOK
	} else {
		r.Offset, r.TotalBytes, r.Header = offset, totalBytes, r.Header.Without(httpcache.ContentDigests...)
	}
	return nil
}

// getSlices returns the response for r, of which only the bytes in want may be sent. Only the slices that hold them are
// fetched.
func (c *Cache) getSlices(
	ctx context.Context, r *Request, want httpcache.Range, conditions *httpcache.Conditions,
) (*Entry, error) {
	header := r.Header()
	s := &slicer{ctx: ctx, cache: c, request: *r}
	s.request.Header, s.request.slice = func() httpcache.Header { return header }, max(0, want.First)/sliceBytes+1
	askedAt := time.Now()
	first, err := c.getPart(ctx, &s.request, conditions)
	s.wait = time.Since(askedAt)
	if err != nil || first.Response.Status != http.StatusPartialContent {
		return first, err
	}
	whole := *first.Response
	offset, length := want.Within(whole.TotalBytes)
	if !conditions.AllowsRange(httpcache.Validators{ETag: whole.Header.Get("Etag"), LastModified: whole.StrongDate()}) {
		offset, length = 0, whole.TotalBytes
	}
	if (offset < whole.Offset || offset+length > whole.Offset+sliceBytes) &&
		(!whole.Storable || whole.StrongValidator() == "") {
		first.Close()
		c.files.Add(r.URL, rangedFile{unsliceableUntil: time.Now().Add(unsliceableFor)},
			fileOverheadBytes+int64(len(r.URL)))
		return nil, ErrNotSliceable
	}
	s.current, s.isChecked, whole.Status = first, whole.IsGuarded(), http.StatusOK
	e := *first
	e.Response = &whole
	e.SizeBytes = whole.TotalBytes
	e.Object = nil
	e.slices = s
	if e.Forward == "" && !c.hasSlices(r, offset, length) {
		e.Forward = "partial"
	}
	return &e, nil
}

// arrivesSoon reports whether a fetch of the whole object is within a slice of what is wanted.
func (c *Cache) arrivesSoon(url string, want httpcache.Range) bool {
	f, ok := c.flights.Load(store.KeyOf(url))
	if !ok {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return want.First >= 0 && want.First <= f.arrivedBytes()+sliceBytes
}

// Other statuses say something only of the origin, or of one viewer's request.
var tellsOfTheObject = []int{
	http.StatusOK, http.StatusPartialContent, http.StatusNotFound, http.StatusGone,
	http.StatusRequestedRangeNotSatisfiable,
}

// A slicer reads an object slice by slice.
type slicer struct {
	ctx       context.Context // of the request
	cache     *Cache
	request   Request
	current   *Entry
	isChecked bool          // the origin has accepted the viewer, or is going to be asked
	askedTo   int64         // the last slice that has been fetched ahead
	wait      time.Duration // for the head of the first slice
}

func (c *Cache) hasSlices(r *Request, offset, length int64) bool {
	for number := offset/sliceBytes + 1; length > 0 && (number-1)*sliceBytes < offset+length; number++ {
		if !c.Store.Has(r.Slice(number).key()) {
			return false
		}
	}
	return true
}

func (s *slicer) send(sink Sink, offset, length int64) error {
	for end := offset + length; offset < end; {
		if number := offset/sliceBytes + 1; number != s.request.slice {
			if err := sink.Flush(); err != nil {
				return err
			}
			if err := s.open(number); err != nil {
				return err
			}
		}
		s.fetchAhead((end-1)/sliceBytes + 1)
		within := offset % sliceBytes
		part := min(end-offset, sliceBytes-within)
		if err := s.current.Send(sink, within, part); err != nil {
			return err
		}
		offset += part
	}
	return nil
}

// fetchAhead starts the fetches of the next slices, up to the last one that is wanted, so that the link is not idle
// between two.
func (s *slicer) fetchAhead(last int64) {
	if !s.current.Response.Storable || s.request.Directives.OnlyIfCached {
		return
	}
	ahead := s.cache.Origins.Link.Estimate().ObjectsAhead(sliceBytes, s.wait.Seconds())
	// Slices that begin together also end together, and the link would then be idle for a round trip.
	delay := time.Duration(0)
	for s.askedTo = max(s.askedTo, s.request.slice); s.askedTo < min(last, s.request.slice+ahead); s.askedTo++ {
		next := s.request
		next.slice = s.askedTo + 1
		if delay == 0 {
			s.cache.Start(next)
		} else {
			time.AfterFunc(delay, func() { s.cache.Start(next) })
		}
		delay += s.wait / 2
	}
}

func (s *slicer) open(number int64) error {
	s.request.slice = number
	next, err := s.cache.Get(s.ctx, &s.request)
	// A viewer is checked only if its first slice is guarded. The origin may have begun to guard the file since then.
	if err == nil && next.Response.IsGuarded() && !s.isChecked {
		next.Close()
		confirmed := s.request
		confirmed.Directives.NoCache = true
		next, err = s.cache.Get(s.ctx, &confirmed)
		s.isChecked = true
	}
	if err != nil {
		return err
	}
	a, b := s.current.Response, next.Response
	if b.Status != http.StatusPartialContent || a.TotalBytes != b.TotalBytes ||
		a.StrongValidator() != b.StrongValidator() {
		next.Close()
		if slices.Contains(tellsOfTheObject, b.Status) {
			s.cache.dropVersion(s.request.URL)
		}
		return fmt.Errorf("the object changed between two slices, or the origin failed (status %d)", b.Status)
	}
	s.cache.credit(&s.request)
	s.current.Close()
	s.current = next
	return nil
}
