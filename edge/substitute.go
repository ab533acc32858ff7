package edge

import (
	"errors"
	"io"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// A shape is what a segment's own bytes say: when it starts, and how to make it carry its parameter sets.
type shape struct {
	splice.Shape
	fault  string // why it can take no part in virtual hits
	unread bool   // the body broke off, which is no fault of the rendition
}

type shapeKey struct {
	objectVersion
	init  *splice.Init
	whole bool
}

type shapeTable struct{ *lru.Table[shapeKey, *shape] }

func newShapeTable() shapeTable {
	const limitBytes = 32 << 20
	return shapeTable{lru.New[shapeKey, *shape](limitBytes, nil)}
}

// of returns the shape of a segment that has init, or of MPEG-TS if that is nil. whole is set for a substitute.
func (t shapeTable) of(e *cache.Entry, init *splice.Init, whole bool) *shape {
	if e.Object == nil {
		return readShape(e, init, whole)
	}
	key := shapeKey{objectVersion{e.Object.Key, e.Object.Version}, init, whole}
	s, ok := t.Get(key)
	if !ok {
		if s = readShape(e, init, whole); !s.unread {
			t.Add(key, s, s.weightBytes())
		}
	}
	return s
}

func (s *shape) weightBytes() int64 {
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
	failed bool
}

func (w *watchedReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(p, offset)
	w.failed = w.failed || (err != nil && !errors.Is(err, io.EOF))
	return n, err
}

func readShape(e *cache.Entry, init *splice.Init, whole bool) *shape {
	s, body := &shape{}, &watchedReader{ReaderAt: e}
	var err error
	switch {
	case e.Response.NoTransform:
		err = errors.New("the origin says no-transform")
	case e.Response.Header.Get("Content-Encoding") != "":
		err = errors.New("the origin compresses its segments")
	default:
		s.Shape, err = splice.Inspect(body, init, whole)
	}
	if err != nil {
		s.fault, s.unread = err.Error(), body.failed
	}
	return s
}

// prepareExact puts the parameter sets into a segment of a switchable set. It returns the init segment they came from, or nil.
func (g *segment) prepareExact() *splice.Init {
	if g.ladder.Reason != "" {
		return nil
	}
	s := g.shapes.of(g.entry, g.ladder.Init, false)
	switch {
	case s.unread:
	case s.fault != "":
		g.match.RuleOut(s.fault)
	default:
		g.match.Saw(s.StartSec, s.Transport)
	}
	if s.Plan == nil || g.config.Shadow || g.Directives.NoTransform {
		return nil
	}
	g.plan, g.derivation = s.Plan, "sets"
	return g.ladder.Init
}

// peek returns what is stored at another key for this viewer, or nil.
func (x *exchange) peek(url string) *cache.Entry {
	r := x.Request
	r.URL = url
	return x.cache.Peek(&r)
}

// openSubstitute makes the reply a virtual hit, or says why the cached bytes are unfit for that.
func (g *segment) openSubstitute(option *catalog.Substitute) (unfit string) {
	url := option.URL()
	e := g.peek(url)
	if e == nil {
		return "the chosen rendition had left the cache, or varies on this request"
	}
	s := g.shapes.of(e, option.Init, true)
	staleness := e.Response.Staleness(g.now)
	switch {
	case s.fault != "":
		unfit = s.fault
		g.store.MarkUnfit(e.Object)
	case staleness >= 0 && (!g.origins.Down(g.Address) || staleness >= e.Response.StaleIfError):
		unfit = "the chosen rendition was stale"
	case !e.Response.Satisfies(&g.Directives, g.now) && staleness < 0:
		unfit = "the request's Cache-Control rules it out"
	default:
		unfit = g.match.Misfit(s.StartSec, s.Transport)
	}
	if unfit != "" {
		e.Close()
		return unfit
	}
	option.Saw(s.StartSec, s.Transport)
	g.entry, g.plan, g.virtualKbps, g.substituteKey = e, s.Plan, option.Kbps, e.Object.Key
	g.viewer.remember(answer{key: g.key, init: option.Init, substitute: &substitution{url, e.Object.Version, option.Kbps}})
	return ""
}

// A substitution identifies the bytes of a virtual hit.
type substitution struct {
	url     string
	version store.Version
	kbps    float64
}
