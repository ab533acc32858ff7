package library

import (
	"cmp"
	"errors"
	"io"
	"net/http"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// A Shape is what a segment's own bytes say: when it starts, and how to make it carry its parameter sets.
type Shape struct {
	splice.Shape
	Fault  string // why it can take no part in virtual hits
	Unread bool   // the body broke off or was a web page, which is no fault of the rendition
}

// Shapes remembers those of stored segments.
type Shapes struct {
	catalog *catalog.Catalog
	known   *lru.Table[shapeKey, *Shape]
}

// NewShapes returns an empty table, which tells c what it finds.
func NewShapes(c *catalog.Catalog) *Shapes {
	const limitBytes = 32 << 20
	return &Shapes{c, lru.New[shapeKey, *Shape](memory.Scaled(limitBytes), nil)}
}

var errPage = errors.New("a web page came in its place")

type shapeKey struct {
	key store.Key
	store.Version
	within [2]int64
	init   *splice.Init
	whole  bool
}

// Of returns the shape of m, which e holds. init is nil for MPEG-TS, and whole is set for a substitute.
func (t *Shapes) Of(m *catalog.Match, e *cache.Entry, init *splice.Init, whole bool) *Shape {
	switch {
	case e.Response.Refusal == httpcache.Page:
		return &Shape{Fault: errPage.Error(), Unread: true}
	case m.Segment.Opaque: // only the response can be judged
		s := &Shape{Shape: splice.Shape{StartSec: m.Segment.StartSec}}
		if err := cmp.Or(unusable(e.Response), untouchable(e.Response)); err != nil {
			s.Fault = err.Error()
		}
		return s
	case e.Object == nil:
		return readShape(e.Response, e, e.SizeBytes, init, whole)
	}
	whole = whole || init == nil // all of a stored one is at hand
	key := shapeKey{e.Object.Key, e.Object.Version, e.Within(), init, whole}
	s, ok := t.known.Get(key)
	if !ok {
		s = readShape(e.Response, e, e.SizeBytes, init, whole)
		if !s.Unread {
			t.known.Add(key, s, s.weightBytes())
		}
	}
	return s
}

func (s *Shape) weightBytes() int64 {
	const overheadBytes, editBytes = 400, 40
	sum := int64(overheadBytes)
	if s.Plan != nil {
		for _, edit := range s.Plan.Edits {
			sum += editBytes + int64(len(edit.Insert))
		}
	}
	return sum
}

// A watchedReader notes whether reading failed.
type watchedReader struct {
	io.ReaderAt
	sizeBytes int64 // −1 if unknown
	failed    bool
}

func (w *watchedReader) Size() int64 { return w.sizeBytes }

func (w *watchedReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(p, offset)
	w.failed = w.failed || (err != nil && !errors.Is(err, io.EOF))
	return n, err
}

func unusable(response *httpcache.Response) error {
	switch {
	case response.Status != http.StatusOK:
		return errors.New("the origin did not give that rendition")
	case response.Header.Get("Content-Encoding") != "":
		return errors.New("the origin compresses its segments")
	}
	return nil
}

func untouchable(response *httpcache.Response) error {
	if response.NoTransform {
		return errors.New("the origin says no-transform")
	}
	return nil
}

func readShape(response *httpcache.Response, r io.ReaderAt, sizeBytes int64, init *splice.Init, whole bool) *Shape {
	s, body := &Shape{}, &watchedReader{ReaderAt: r, sizeBytes: sizeBytes}
	err := unusable(response)
	if err == nil {
		s.Shape, err = splice.Inspect(body, init, whole)
	}
	if err = cmp.Or(err, untouchable(response)); err != nil {
		s.Fault, s.Unread = err.Error(), body.failed
	}
	return s
}

// Tell gives the catalog what the shape says of m's rendition.
func (t *Shapes) Tell(m *catalog.Match, s *Shape) {
	switch {
	case s.Unread, m.Segment.Opaque && s.Fault == "":
	case s.Fault != "":
		t.catalog.RuleOut(m, s.Fault)
	default:
		m.Saw(s.StartSec, s.Transport)
	}
}
