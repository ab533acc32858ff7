// Package ahead does work before it is asked for: it fetches viewers' next segments and episodes, and transcodes.
package ahead

import (
	"context"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// maxRequests bounds one window. Further requests are dropped.
const maxRequests = 1024

// A PrefetchRequest is a viewer's likely next request. It lapses when the viewer makes one.
type PrefetchRequest struct {
	Credentials library.Credentials
	Next        catalog.Match // in the rendition of the last request

	// These are set for video.
	Viewer     *viewer.Viewer
	Request    int // the viewer's count of them
	Ladder     *catalog.Ladder
	Switchable bool          // the viewer may get other renditions, and transcoded segments
	Predictor  predict.Model // nil to stay in that rendition

	alone bool // a neighbour has failed to give it
}

// Parts are what all work ahead needs of an edge.
type Parts struct {
	Cache      *cache.Cache
	Catalog    *catalog.Catalog
	Manifests  *library.Manifests
	Neighbours *library.Neighbours
	Core       *choice.Core
	Queue      *background.Queue
	Tasks      *task.Group
}

// A Prefetcher gathers requests for a moment, plans which to fulfil within its budget, and fetches or transcodes them.
type Prefetcher struct {
	Budget *prefetch.Budget

	edge       Parts
	transcoder *Transcoder
	byBytes    bool
	expected   chan PrefetchRequest
}

// NewPrefetcher returns one that does nothing until it is run. byBytes plans for byte hits, not for the number of hits.
func NewPrefetcher(edge Parts, transcoder *Transcoder, budget *prefetch.Budget, byBytes bool) *Prefetcher {
	return &Prefetcher{
		Budget:     budget,
		edge:       edge,
		transcoder: transcoder,
		byBytes:    byBytes,
		expected:   make(chan PrefetchRequest, maxRequests),
	}
}

// Submit never waits. w may be nil.
func (p *Prefetcher) Submit(w *PrefetchRequest) {
	if w != nil {
		select {
		case p.expected <- *w:
		default:
		}
	}
}

// Run returns when ctx has ended.
func (p *Prefetcher) Run(ctx context.Context) {
	for {
		var window []PrefetchRequest
		select {
		case <-ctx.Done():
			return
		case w := <-p.expected:
			window = append(window, w)
		}
		time.Sleep(time.Duration(prefetch.WindowSec * float64(time.Second)))
		for range len(p.expected) {
			window = append(window, <-p.expected)
		}
		_ = survive.Run(p.edge.Cache.Logger, "planning prefetches", func() { p.planWindow(window) })
	}
}

func (p *Prefetcher) planWindow(window []PrefetchRequest) {
	var expected []prefetch.Expected
	var open []PrefetchRequest
	for _, w := range window {
		if described, ok := p.describe(&w); ok {
			expected, open = append(expected, described), append(open, w)
		}
	}
	own := prefetch.Node{Transcodes: p.transcoder.Free()}
	nowSec := clock.NowSec()
	own.StorageBytes, own.BackhaulBytes = p.Budget.Allowance(p.edge.Cache.Origins.Link.Estimate().LeavesNoRoom(),
		nowSec)
	for _, task := range prefetch.PlanWindow(expected, own, p.byBytes) {
		w, described := &open[task.Index], &expected[task.Index]
		if task.FromRung != described.Rung {
			if w.Switchable {
				p.edge.Tasks.Go("transcoding", func(ctx context.Context) {
					p.transcoder.Make(ctx, &w.Next, w.Ladder, w.Credentials)
				})
			}
			continue
		}
		if !w.Credentials.Signs(w.Next.URL()) {
			continue
		}
		r := w.Credentials.Request(w.Next.URL())
		library.ForSegment(r, &w.Next, backhaul.Next)
		r.Place = described.Place
		f := prefetch.Fetch{
			Key:        r.URLKey(),
			SizeBytes:  described.SizeBytes(),
			SegmentSec: described.SegmentSec,
			Nearby:     !w.alone && p.edge.Neighbours.MayLend(r),
		}
		if p.Budget.Begin(f, nowSec) {
			p.edge.Tasks.Go("a prefetch", func(ctx context.Context) {
				if p.fetch(ctx, background.Segment, r, f, &w.Next) == 0 && f.Nearby {
					w.alone = true
					p.Submit(w)
				}
			})
		}
	}
}

// describe moves w to the predicted rendition, and returns it as the planner's input. It reports false if there is
// nothing to do.
func (p *Prefetcher) describe(w *PrefetchRequest) (d prefetch.Expected, ok bool) {
	const maxRungs = 32
	renditions := []*catalog.Rendition{w.Next.Rendition}
	if w.Viewer != nil {
		renditions = slices.DeleteFunc(slices.Clone(w.Next.Set.Renditions), func(r *catalog.Rendition) bool {
			return !r.Video
		})
	}
	if len(renditions) > maxRungs || !w.Next.Published(time.Now()) {
		return d, false
	}
	d = prefetch.Expected{
		Place:      library.PlaceOf(&w.Next),
		SegmentSec: w.Next.Segment.DurationSec,
		Rung:       slices.Index(renditions, w.Next.Rendition),
	}
	for _, r := range renditions {
		d.LadderKbps = append(d.LadderKbps, max(1, r.Kbps))
	}
	if w.Viewer != nil {
		var open bool
		d.Rung, open = w.Viewer.Predict(w.Request, w.Predictor, d.LadderKbps, d.Rung)
		if !open {
			return d, false
		}
		d.Place.Switchable = w.Switchable
	}
	from := w.Next
	for rung, r := range renditions {
		sibling, listed := p.edge.Catalog.Sibling(&from, r.Rung)
		if !listed {
			continue
		}
		key := store.KeyOf(sibling.URL())
		if d.Segment == (store.Key{}) {
			d.Segment = key
		}
		if rung == d.Rung {
			w.Next, ok = sibling, !p.edge.Cache.Store.Has(key) && !p.edge.Cache.Fetching(key)
		}
		if p.edge.Cache.Store.Has(key) {
			d.Local |= 1 << rung
		} else if !w.alone && p.edge.Neighbours.Hold(key) {
			d.Nearby |= 1 << rung
		}
	}
	return d, ok
}

// fetch makes a prefetch that the budget has let begin, and returns the bytes stored. m is nil unless it is a segment.
func (p *Prefetcher) fetch(
	ctx context.Context, from background.Source, r *cache.Request, f prefetch.Fetch, m *catalog.Match,
) (sizeBytes int64) {
	startedAt := time.Now()
	defer func() { p.Budget.End(f, sizeBytes, time.Since(startedAt).Seconds(), clock.NowSec()) }()
	r.Background = true
	if m != nil && m.Video {
		r.Meter = p.edge.meterFor(r)
	}
	if f.Nearby {
		r = p.edge.Neighbours.Ask(r)
	}
	_ = p.edge.Queue.Add(from)(ctx, func() {
		startedAt = time.Now()
		sizeBytes, _ = p.edge.Cache.Fill(ctx, r) // the viewer's own request will try again
	})
	return sizeBytes
}

func (p *Parts) meterFor(r *cache.Request) library.Meter {
	return library.Meter{Core: p.Core, Origin: p.Cache.Origins.Base(r.Address)}
}
