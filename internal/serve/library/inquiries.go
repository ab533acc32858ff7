package library

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

const (
	inquiryPatience = time.Second // from its start
	// An answer is asked for again after renewAfter. While the origin gives none, a yes holds for grantHolds.
	renewAfter, grantHolds = time.Minute, 10 * time.Minute
	retryAfter             = 5 * time.Second
)

// Inquiries are small questions to the origin, whose answers a virtual hit needs. Requests share them, and wait for
// them only briefly.
type Inquiries struct {
	cache  *cache.Cache
	shapes *Shapes
	tasks  *task.Group
	// asked holds when each was last answered with yes, or the zero time after a no.
	asked *lru.Table[store.Key, *task.Shared[time.Time]]
}

// NewInquiries returns those that are asked through c.
func NewInquiries(c *cache.Cache, shapes *Shapes, tasks *task.Group) *Inquiries {
	const maxInquiries = 50_000
	return &Inquiries{c, shapes, tasks, lru.New[store.Key, *task.Shared[time.Time]](maxInquiries, nil)}
}

// inquire reports whether the answer to a question is known to be yes.
func (q *Inquiries) inquire(question string, waits bool, ask func(context.Context) (yes bool, err error)) bool {
	outdated := func(a *task.Attempt[time.Time]) bool {
		_, err := a.Result()
		return (err == nil && time.Since(a.StartedAt) > renewAfter) || a.FailedBefore(retryAfter)
	}
	attempt := q.asked.GetOrAdd(store.KeyOf(question), func() *task.Shared[time.Time] {
		return &task.Shared[time.Time]{}
	}).Join(outdated, func(before time.Time) *task.Attempt[time.Time] {
		return task.Start(q.tasks, "asking the origin about a rendition", before,
			func(ctx context.Context) (time.Time, error) {
				askedAt := time.Now()
				if yes, err := ask(ctx); !yes {
					return time.Time{}, err
				}
				return askedAt, nil
			})
	})
	if waits {
		_, _ = attempt.Await(inquiryPatience)
	}
	grantedAt, _ := attempt.Result()
	return time.Since(grantedAt) < grantHolds
}

// askRange asks the origin itself for a part of an object.
func (q *Inquiries) askRange(
	ctx context.Context, viewer Credentials, url string, first, last int64,
) (*cache.Entry, error) {
	if !viewer.awaitSigned(url) {
		return nil, errUnsigned
	}
	viewer.Header = append(slices.Clip(viewer.Header), httpcache.Header{
		{Name: "Range", Value: fmt.Sprintf("bytes=%d-%d", first, last)},
		{Name: "Accept-Encoding", Value: "identity"},
	}...)
	return q.cache.Forward(ctx, http.MethodGet, viewer.Request(url))
}

// isPageInstead reports whether a request for a range got a whole web page, as from a login.
func isPageInstead(r *httpcache.Response) bool {
	return r.Status == http.StatusOK && strings.Contains(strings.ToLower(r.Header.Get("Content-Type")), "html")
}

// OriginAnswers reports whether the origin of a URL has lately answered, and within a second.
func (q *Inquiries) OriginAnswers(viewer Credentials, url string) bool {
	return !q.cache.Origins.Down(url) &&
		q.inquire("answers"+q.cache.Origins.Base(url), true, func(ctx context.Context) (bool, error) {
			e, err := q.askRange(ctx, viewer, url, 0, 0)
			if err == nil {
				e.Close()
			}
			return err == nil && !origin.IsFailure(e.Response.Status) && !isPageInstead(e.Response), nil
		})
}

// Sample tells the catalog what the start of a segment says of its rendition. If that
// segment is not stored, it asks the origin for its first bytes, and may return before they have come.
func (q *Inquiries) Sample(viewer Credentials, m catalog.Match, init *splice.Init, waits bool) {
	if e := q.cache.Peek(viewer.Request(m.URL())); e != nil {
		defer e.Close()
		if e.Response.Status == http.StatusOK {
			q.shapes.Tell(&m, q.shapes.Of(&m, e, init, false))
		}
		return
	}
	path, _, _ := strings.Cut(m.Set.Title.URL, "?")
	q.inquire(fmt.Sprint("sample", path, m.Set.Name, m.Identity(), m.Segment.Discontinuity), waits,
		func(ctx context.Context) (bool, error) {
			head := &remoteHead{
				ask: func(first, last int64) (*cache.Entry, error) {
					return q.askRange(ctx, viewer, m.URL(), first, last)
				},
			}
			if err := head.grow(); err != nil {
				return false, err
			}
			if manifest.IsPage(head.data, head.response.Header.Get("Content-Type")) {
				return false, errPage
			}
			q.shapes.Tell(&m, readShape(&head.response, head, -1, init, init == nil))
			return true, nil
		})
}

// A remoteHead reads the start of an object at its origin, in ranges that grow as more is needed.
type remoteHead struct {
	ask      func(first, last int64) (*cache.Entry, error)
	response httpcache.Response
	data     []byte
	ended    bool
}

func (h *remoteHead) grow() error {
	const firstBytes, maxBytes = 16 << 10, 4 << 20
	have := int64(len(h.data))
	want := max(firstBytes, 4*have)
	if want > maxBytes {
		return cache.ErrTooLarge
	}
	e, err := h.ask(have, want-1)
	if err != nil {
		return err
	}
	defer e.Close()
	offset, _, totalBytes, _ := httpcache.ParseContentRange(e.Response.Header.Get("Content-Range"))
	switch status := e.Response.Status; {
	case status == http.StatusOK: // the origin ignores ranges
		offset = 0
	case status != http.StatusPartialContent || offset != have:
		return fmt.Errorf("the origin answered %d", status)
	}
	more := make([]byte, want-offset)
	n, err := e.ReadAt(more, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	h.data, h.response = append(h.data[:offset], more[:n]...), *e.Response
	h.ended = n < len(more) || totalBytes == want
	h.response.Status = http.StatusOK
	return nil
}

func (h *remoteHead) ReadAt(p []byte, offset int64) (int, error) {
	for !h.ended && offset+int64(len(p)) > int64(len(h.data)) {
		if err := h.grow(); err != nil {
			return 0, err
		}
	}
	return bytes.NewReader(h.data).ReadAt(p, offset)
}
