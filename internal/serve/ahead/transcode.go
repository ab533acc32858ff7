package ahead

import (
	"context"
	"errors"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/transcode"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A Made segment is good for as long as its source is cached.
type Made struct {
	Body      []byte
	SourceURL string
	Source    store.Version
}

// A Transcoder makes segments from cached ones of a higher rendition. It is safe for concurrent use.
type Transcoder struct {
	*transcode.Pool
	edge   Parts
	shapes *library.Shapes
	made   *lru.Table[store.Key, Made]
}

// NewTranscoder returns one that runs its jobs in pool.
func NewTranscoder(edge Parts, shapes *library.Shapes, pool *transcode.Pool) *Transcoder {
	return &Transcoder{
		Pool:   pool,
		edge:   edge,
		shapes: shapes,
		made:   lru.New[store.Key, Made](prefetch.TranscodedBytes, nil),
	}
}

// Find returns what has been made for m, if its source could stand in for m. It may
// have been made for another request, which had another codec or manifest.
func (t *Transcoder) Find(m *catalog.Match, ladder *catalog.Ladder) (Made, bool) {
	made, ok := t.made.Get(store.KeyOf(m.URL()))
	for rung := m.Rung + 1; ok && rung < len(m.Set.Renditions); rung++ {
		source, reason := t.edge.Catalog.Substitute(m, ladder, rung)
		if reason == "" && source.URL() == made.SourceURL {
			return made, true
		}
	}
	return Made{}, false
}

// Forget drops what has been made for m.
func (t *Transcoder) Forget(m *catalog.Match) { t.made.Remove(store.KeyOf(m.URL())) }

// source returns the lowest cached rendition above m's that it can be made from.
func (t *Transcoder) source(m *catalog.Match, ladder *catalog.Ladder) (catalog.Substitute, bool) {
	for rung := m.Rung + 1; rung < len(m.Set.Renditions); rung++ {
		if source, reason := t.edge.Catalog.Substitute(m, ladder, rung); reason == "" && source.Init.IsPlainH264() {
			if _, cached := t.edge.Cache.Store.Substitute(store.KeyOf(source.URL())); cached {
				return source, true
			}
		}
	}
	return catalog.Substitute{}, false
}

// Make transcodes m's segment, if it can and has not done so yet.
func (t *Transcoder) Make(ctx context.Context, m *catalog.Match, ladder *catalog.Ladder, viewer library.Credentials) {
	source, ok := t.source(m, ladder)
	if _, done := t.made.Get(store.KeyOf(m.URL())); !ok || done {
		return
	}
	e := t.edge.Cache.Peek(viewer.Request(source.URL()))
	if e == nil {
		return
	}
	defer e.Close()
	shape := t.shapes.Of(&source.Match, e, source.Init, true)
	if shape.Fault != "" || m.Misfit(shape.StartSec, nil) != "" {
		return
	}
	job := transcode.Job{Width: m.Width, Height: m.Height, Kbps: m.Kbps, DurationSec: m.Segment.DurationSec}
	var body []byte
	var err error
	job.Init, err = t.edge.Manifests.Fetcher(viewer)(ctx, source.InitURL())
	if err == nil {
		job.Segment, err = e.Bytes(transcode.MaxSourceBytes)
	}
	if err == nil {
		body, err = t.Pool.Make(ctx, job)
	}
	if err == nil {
		t.made.Add(store.KeyOf(m.URL()), Made{body, source.URL(), e.Object.Version}, int64(len(body)))
	} else if !errors.Is(err, transcode.ErrBusy) && ctx.Err() == nil {
		t.edge.Cache.Logger.Warn("cannot transcode; the origin is used instead", "error", err)
	}
}
