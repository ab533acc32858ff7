package library

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// An inquiry is a small question to the origin, whose answer a virtual hit needs. Requests share it, and wait for it only briefly.
type inquiry struct {
	startedAt time.Time
	done      chan struct{}
	// These are set when done is closed.
	yes, answered bool
	// grantedAt is when an earlier inquiry into the same thing was last answered with yes.
	grantedAt time.Time
}

const (
	inquiryPatience = time.Second // from its start
	// An answer is asked for again after renewAfter. While the origin gives none, a yes holds for grantHolds.
	renewAfter, grantHolds = time.Minute, 10 * time.Minute
	retryAfter             = 5 * time.Second
)

func (q *inquiry) finished() bool {
	select {
	case <-q.done:
		return true
	default:
		return false
	}
}

// inquire reports whether the answer to a question is known to be yes. ask runs in a goroutine of its own.
func (l *Library) inquire(question string, waits bool, ask func() (yes bool, err error)) bool {
	key, grantedAt := store.KeyOf(question), time.Time{}
	if q, ok := l.inquiries.Get(key); ok && q.finished() {
		if age := time.Since(q.startedAt); age > renewAfter || (!q.answered && age > retryAfter) {
			grantedAt = q.lastGrant()
			l.inquiries.Remove(key)
		}
	}
	q := l.inquiries.GetOrAdd(key, func() *inquiry {
		q := &inquiry{startedAt: time.Now(), done: make(chan struct{}), grantedAt: grantedAt}
		go func() {
			defer close(q.done)
			_ = survive.Run(l.Logger, "asking the origin about a rendition", func() {
				yes, err := ask()
				q.yes, q.answered = yes, err == nil
			})
		}()
		return q
	})
	if waits && !q.finished() {
		select {
		case <-q.done:
		case <-time.After(time.Until(q.startedAt.Add(inquiryPatience))):
		}
	}
	if q.finished() {
		return time.Since(q.lastGrant()) < grantHolds
	}
	return time.Since(q.grantedAt) < grantHolds
}

// lastGrant is for an inquiry that has finished.
func (q *inquiry) lastGrant() time.Time {
	switch {
	case !q.answered:
		return q.grantedAt
	case q.yes:
		return q.startedAt
	}
	return time.Time{}
}

// askRange asks the origin itself for a part of an object.
func (l *Library) askRange(viewer Credentials, url string, first, last int64) (*cache.Entry, error) {
	viewer.Header = append(slices.Clip(viewer.Header), httpcache.Header{{Name: "Range", Value: fmt.Sprintf("bytes=%d-%d", first, last)}, {Name: "Accept-Encoding", Value: "identity"}}...)
	return l.Cache.Forward(http.MethodGet, l.RequestAs(viewer, url), nil)
}

// Grants reports whether the origin gives m's rendition to a viewer, which it finds out by asking for one byte in the viewer's name.
func (l *Library) Grants(viewer Credentials, viewerID string, m *catalog.Match, waits bool) bool {
	urls := []string{m.URL()}
	if m.PlaylistURL != "" {
		urls = append(urls, catalog.WithQuery(m.PlaylistURL, m.Query))
	}
	question := fmt.Sprint("grants", viewerID, viewer.Header.Credentials(), viewer.tokens, m.Set.Title.ID, m.Set.Name, m.Rung, m.Query)
	return l.inquire(question, waits, func() (bool, error) {
		for _, url := range urls {
			e, err := l.askRange(viewer, url, 0, 0)
			if err != nil {
				return false, err
			}
			e.Close()
			if e.Response.Status >= http.StatusInternalServerError {
				return false, errors.New("the origin fails")
			} else if e.Response.Status >= http.StatusMultipleChoices {
				return false, nil
			}
		}
		return true, nil
	})
}

// OriginAnswers reports whether the origin of a URL has lately answered, and within a second.
func (l *Library) OriginAnswers(viewer Credentials, url string) bool {
	return !l.Origins.Down(url) && l.inquire("answers"+l.Origins.Base(url), true, func() (bool, error) {
		e, err := l.askRange(viewer, url, 0, 0)
		if err == nil {
			e.Close()
		}
		return err == nil && !origin.IsFailure(e.Response.Status), nil
	})
}

// Sample tells the catalog what the start of a segment says of its rendition. If that
// segment is not stored, it asks the origin for its first bytes, and may return before they have come.
func (l *Library) Sample(viewer Credentials, m catalog.Match, init *splice.Init, waits bool) {
	if e := l.Cache.Peek(l.RequestAs(viewer, m.URL())); e != nil {
		defer e.Close()
		if e.Response.Status == http.StatusOK {
			l.ShapeOf(e, init, false).Tell(&m)
		}
		return
	}
	path, _, _ := strings.Cut(m.Set.Title.URL, "?")
	l.inquire(fmt.Sprint("sample", path, m.Set.Name, m.Identity(), m.Segment.Discontinuity), waits, func() (bool, error) {
		head := &remoteHead{ask: func(first, last int64) (*cache.Entry, error) { return l.askRange(viewer, m.URL(), first, last) }}
		if err := head.grow(); err != nil {
			return false, err
		}
		readShape(&head.response, head, -1, init, init == nil).Tell(&m)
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
	h.ended, h.response.Status = n < len(more) || totalBytes == want, http.StatusOK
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
