package edge

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// maxWishes bounds one window. Further wishes are dropped.
const maxWishes = 1024

// A proxy is what the edge needs to ask the origin in a viewer's name.
type proxy struct {
	header httpcache.Header
	tokens string // the viewer's parameters that are left out of the cache key
}

func (x *exchange) proxy() proxy {
	_, tokens, _ := strings.Cut(manifest.WithoutParameters(x.Address, func(name string) bool { return !slices.Contains(x.config.IgnoredParameters, name) }), "?")
	return proxy{x.borrowedHeader(), tokens}
}

// address puts the tokens back into a cache key.
func (p proxy) address(url string) string {
	switch {
	case p.tokens == "":
		return url
	case strings.Contains(url, "?"):
		return url + "&" + p.tokens
	}
	return url + "?" + p.tokens
}

// A wish is a viewer's likely next request. It lapses when the viewer makes one.
type wish struct {
	proxy
	next    catalog.Match // in the rendition of the last request
	ladder  *catalog.Ladder
	viewer  *viewer // nil for audio and text
	request int     // the viewer's count of them
	predict bool
	alone   bool // a neighbour has failed to give it
}

// wishNext returns nil at the end of a title.
func (x *exchange) wishNext(m *catalog.Match) *wish {
	if x.config.Prefetch == prefetch.Off || x.ctx.IsHead() || x.Directives.NoStore {
		return nil
	}
	if _, futile := x.viewers.unstorable.Get(viewerKey{x.clientKey(), m.Set.Title.Audience}); futile {
		return nil
	}
	next, ok := x.catalog.Next(m)
	if hint := x.cmcd.NextObject; hint != "" {
		// Players drop the query from the hint.
		path, _, _ := strings.Cut(x.cacheKey(manifest.Resolve(x.URL, hint)), "?")
		if hinted, known := x.catalog.Find(path+m.Query, x.now, x.loadedTitles); known && hinted.Set == m.Set {
			next, ok = hinted, true
		}
	}
	if !ok {
		return nil
	}
	return &wish{proxy: x.proxy(), next: next}
}

func (s *Server) submit(w *wish) {
	if w != nil {
		select {
		case s.wishes <- *w:
		default:
		}
	}
}

// expectNext does not wait for a prediction if the viewer will ask again at once.
func (g *segment) expectNext() {
	w, v := g.wishNext(g.match), g.viewer
	if w == nil {
		return
	}
	v.mu.Lock()
	w.viewer, w.ladder, w.request = v, g.ladder, v.requests
	filling := v.state.Filling()
	v.mu.Unlock()
	if g.config.Prefetch == prefetch.Next || filling {
		g.submit(w)
	}
	if g.config.Prefetch == prefetch.Predict {
		w.predict, g.delivery.wish = true, w
	}
}

func (s *Server) planPrefetches(ctx context.Context) {
	for {
		var window []wish
		select {
		case <-ctx.Done():
			return
		case w := <-s.wishes:
			window = append(window, w)
		}
		time.Sleep(time.Duration(prefetch.WindowSec * float64(time.Second)))
		for range len(s.wishes) {
			window = append(window, <-s.wishes)
		}
		s.planWindow(ctx, window)
	}
}

func (s *Server) planWindow(ctx context.Context, window []wish) {
	var wishes []prefetch.Wish
	var open []wish
	for _, w := range window {
		if described, ok := s.describeWish(&w); ok {
			wishes, open = append(wishes, described), append(open, w)
		}
	}
	own, nowSec := prefetch.Node{Transcodes: s.transcoder.Free()}, unixSec(time.Now())
	own.StorageBytes, own.BackhaulBytes = s.budget.Allowance(s.agent.BackhaulBusy(nowSec), nowSec)
	for _, task := range prefetch.PlanWindow(wishes, own, s.config.PrefetchByBytes) {
		w, described := &open[task.Wish], &wishes[task.Wish]
		if task.FromRung != described.Rung {
			s.background.Go(func() { s.transcode(ctx, &w.next, w.ladder, w.proxy) })
			continue
		}
		r := s.requestLike(w.address(w.next.URL()), w.header)
		r.Place = described.Place
		f := prefetch.Fetch{Key: r.URLKey(), SizeBytes: described.SizeBytes(), SegmentSec: described.SegmentSec, Nearby: !w.alone && s.tryNeighbours(r)}
		if r.NeighbourOnly = f.Nearby; s.budget.Begin(f, nowSec) {
			s.background.Go(func() {
				if s.fetchAhead(r, f) == 0 && f.Nearby {
					w.alone = true
					s.submit(w)
				}
			})
		}
	}
}

// describeWish moves w to the predicted rendition. It reports false if there is nothing to do.
func (s *Server) describeWish(w *wish) (d prefetch.Wish, ok bool) {
	const maxRungs = 32
	renditions := []*catalog.Rendition{w.next.Rendition}
	if w.viewer != nil {
		renditions = slices.DeleteFunc(slices.Clone(w.next.Set.Renditions), func(r *catalog.Rendition) bool { return !r.Video })
	}
	if len(renditions) > maxRungs || !w.next.Published(time.Now()) {
		return d, false
	}
	d = prefetch.Wish{Place: placeOf(&w.next), SegmentSec: w.next.Segment.DurationSec, Rung: slices.Index(renditions, w.next.Rendition)}
	for _, r := range renditions {
		d.LadderKbps = append(d.LadderKbps, max(1, r.Kbps))
	}
	if v := w.viewer; v != nil {
		v.mu.Lock()
		lapsed := v.requests != w.request
		if w.predict && !lapsed && v.history != nil {
			d.Rung = s.models.Load().predictor.Best(v.history.Rows(d.LadderKbps))
		}
		if v.mu.Unlock(); lapsed {
			return d, false
		}
		d.Place.Switchable = w.ladder.Reason == "" && !s.config.Shadow
	}
	from := w.next
	for rung, r := range renditions {
		sibling, listed := s.catalog.Sibling(&from, r.Rung)
		if !listed {
			continue
		}
		key := store.KeyOf(sibling.URL())
		if d.Segment == (store.Key{}) {
			d.Segment = key
		}
		if rung == d.Rung {
			w.next, ok = sibling, !s.store.Has(key) && !s.cache.Fetching(sibling.URL())
		}
		if s.store.Has(key) {
			d.Local |= 1 << rung
		} else if !w.alone && s.nearby(key) {
			d.Nearby |= 1 << rung
		}
	}
	return d, ok
}

// fetchAhead makes a prefetch that the budget has let begin, and returns the bytes stored.
func (s *Server) fetchAhead(r *cache.Request, f prefetch.Fetch) int64 {
	startedAt := time.Now()
	r.Background = true
	sizeBytes, _ := s.cache.Fill(r) // the viewer's own request will try again
	s.budget.End(f, sizeBytes, time.Since(startedAt).Seconds(), unixSec(time.Now()))
	return sizeBytes
}

// noteServed settles the account of a prefetch when its object is sent, and notes whether more would be of use.
func (x *exchange) noteServed() {
	if e := x.entry; x.config.Prefetch != prefetch.Off && x.Place.Title != 0 && e.Forward != "" && e.Response.Status == http.StatusOK && x.ctx.IsGet() {
		if key := (viewerKey{x.clientKey(), x.Place.Title}); e.Response.Storable {
			x.viewers.unstorable.Remove(key)
		} else {
			x.viewers.unstorable.Add(key, struct{}{}, 1)
		}
	}
	if x.config.Prefetch != prefetch.Off || x.series != nil {
		key := x.substituteKey
		if key == (store.Key{}) {
			key = x.URLKey()
		}
		x.budget.Served(key, x.entry.Object != nil || x.entry.Collapsed)
	}
}
