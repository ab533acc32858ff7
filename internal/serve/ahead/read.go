package ahead

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A Reader carries out the plan's reads: it fetches ahead of viewers, on the rung that they are to have.
type Reader struct {
	edge    Parts
	counted atomic.Int64 // reads that have reached the origin, from when the decision core counts them too
}

// NewReader returns one that does nothing until it is run.
func NewReader(edge Parts) *Reader { return &Reader{edge: edge} }

// Run returns when ctx has ended.
func (r *Reader) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.edge.Core.Reader.Due():
		}
		_ = survive.Run(r.edge.Cache.Logger, "reading ahead", func() {
			for r.edge.Core.StartRead(r.edge.Queue.Before(background.Read) - int(r.counted.Load())) {
				continue
			}
		})
	}
}

// A readMeter keeps [Reader.counted].
type readMeter struct {
	library.Meter
	counted *atomic.Int64
}

func (m readMeter) FetchStarted() func(cache.Transfer) {
	end := m.Meter.FetchStarted()
	m.counted.Add(1)
	return func(t cache.Transfer) {
		m.counted.Add(-1)
		end(t)
	}
}

// A ladderView is one ladder of a title, as the cache has it. It implements site.CacheView.
type ladderView struct {
	edge          *Parts
	titleID       uint64
	ladder, query string
}

// LadderOf returns a ladder as the site knows it. query is what its player adds to URLs.
func (r *Reader) LadderOf(rungs []*catalog.Rendition, segmentSec float64, live bool, query string) site.Ladder {
	lowest := rungs[0]
	title, mark := lowest.Set.Title, catalog.LadderMark(rungs)
	ladder := site.Ladder{
		ID: title.Programme() ^ mark, Name: title.Name, SegmentSec: segmentSec, Live: live,
		Cache: &ladderView{&r.edge, title.ID, lowest.Ladders[0], strings.Clone(query)},
	}
	if formerID := title.FormerProgramme(); formerID != 0 {
		ladder.FormerID = formerID ^ mark
	}
	for _, rung := range rungs {
		ladder.Kbps = append(ladder.Kbps, rung.Kbps)
	}
	return ladder
}

func (s *ladderView) find(rung int, atSec float64) (catalog.Match, bool) {
	m, ok := s.edge.Catalog.At(s.titleID, s.ladder, rung, atSec, s.query)
	return m, ok && m.Published(time.Now())
}

func (s *ladderView) State(rung int, atSec float64) site.SegmentState {
	m, ok := s.find(rung, atSec)
	if !ok {
		return site.Absent
	}
	if key := store.KeyOf(m.URL()); s.edge.Cache.Store.Has(key) || s.edge.Cache.Fetching(key) {
		return site.Held
	}
	return site.Missing
}

// A Follower reads ahead of one viewer, in that viewer's name. It implements background.Fetcher.
type Follower struct {
	reader    *Reader
	ladder    *ladderView
	viewer    *viewer.Viewer
	requester atomic.Pointer[Requester]
}

// A Requester holds the credentials and options of a viewer's latest request.
type Requester struct {
	library.Credentials
	WantsCORS, Switchable bool
}

// Follow takes a ladder from [Reader.LadderOf].
func (r *Reader) Follow(l site.Ladder, v *viewer.Viewer) *Follower {
	own, _ := l.Cache.(*ladderView)
	return &Follower{reader: r, ladder: own, viewer: v}
}

// AskAs must be called before the plan may read for the viewer.
func (f *Follower) AskAs(a *Requester) { f.requester.Store(a) }

// Fetch implements background.Fetcher.
func (f *Follower) Fetch(rung int, atSec float64) {
	edge, requester := &f.reader.edge, f.requester.Load()
	inTurn := edge.Queue.Add(background.Read)
	edge.Tasks.Go("a read ahead", func(ctx context.Context) {
		defer edge.Core.Reader.Prompt()
		_ = inTurn(ctx, func() { f.read(ctx, requester, rung, atSec) })
	})
}

// read leaves a rung alone for a while if the origin does not give it, or does not let it be stored.
func (f *Follower) read(ctx context.Context, requester *Requester, rung int, atSec float64) {
	edge := &f.reader.edge
	m, ok := f.ladder.find(rung, atSec)
	if !ok || requester == nil || !m.IsFetchable() || m.Segment.Ranged || !requester.Signs(m.URL()) ||
		!f.viewer.Fetchable(m.Kbps) {
		return
	}
	r := requester.Request(m.URL())
	library.ForSegment(r, &m, backhaul.Ahead)
	r.WantsCORS, r.Background = requester.WantsCORS, true
	r.Place.Switchable, r.Meter = requester.Switchable, readMeter{edge.meterFor(r), &f.reader.counted}
	if edge.Neighbours.MayLend(r) {
		if sizeBytes, _ := edge.Cache.Fill(ctx, edge.Neighbours.Ask(r)); sizeBytes > 0 {
			return
		}
	}
	e, err := edge.Cache.Get(ctx, r)
	if err == nil {
		defer e.Close()
		if e.Response.Status == http.StatusOK && e.Response.Storable {
			_ = e.Copy(io.Discard) // the viewer's own request will try again
			return
		}
	}
	f.viewer.NoteUnfetchable(m.Kbps)
}
