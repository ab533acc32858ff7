package ahead

import (
	"context"
	"hash/crc32"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/queue"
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
		case <-r.edge.Planner.ReadsDue():
		}
		_ = survive.Run(r.edge.Cache.Logger, "reading ahead", func() {
			for r.edge.Planner.StartRead(r.edge.Agent.Transfers() + r.edge.Queue.Before(queue.Read) - int(r.counted.Load())) {
				continue
			}
		})
	}
}

// A readMeter keeps [Reader.counted].
type readMeter struct {
	transferMeter
	counted *atomic.Int64
}

func (m readMeter) FetchStarted() func(cache.Transfer) {
	end := m.transferMeter.FetchStarted()
	m.counted.Add(1)
	return func(t cache.Transfer) {
		m.counted.Add(-1)
		end(t)
	}
}

// A shelf is one ladder of a title, as the cache has it. It implements plan.Shelf.
type shelf struct {
	edge          *Parts
	titleID       uint64
	ladder, query string
}

// TitleOf returns a ladder as the plan knows it. query is what its player adds to URLs.
func (r *Reader) TitleOf(ladder []*catalog.Rendition, segmentSec float64, live bool, query string) plan.Title {
	lowest := ladder[0]
	id, formerID := lowest.Set.Title.Programme(), lowest.Set.Title.FormerProgramme()
	if family := manifest.VideoFamily(lowest.Codecs); family != "" && family != "h264" { // another codec has an audience of its own
		codec := uint64(crc32.ChecksumIEEE([]byte(family)))
		if id ^= codec; formerID != 0 {
			formerID ^= codec
		}
	}
	t := plan.Title{
		ID: id, FormerID: formerID, Name: lowest.Set.Title.Name, SegmentSec: segmentSec, Live: live,
		Shelf: &shelf{&r.edge, lowest.Set.Title.ID, lowest.Ladders[0], strings.Clone(query)},
	}
	for _, rung := range ladder {
		t.LadderKbps = append(t.LadderKbps, rung.Kbps)
	}
	return t
}

func (s *shelf) find(rung int, atSec float64) (catalog.Match, bool) {
	m, ok := s.edge.Catalog.At(s.titleID, s.ladder, rung, atSec, s.query)
	return m, ok && m.Published(time.Now())
}

func (s *shelf) Look(rung int, atSec float64) plan.Stock {
	m, ok := s.find(rung, atSec)
	if !ok {
		return plan.Absent
	}
	if key := store.KeyOf(m.URL()); s.edge.Cache.Store.Has(key) || s.edge.Cache.Fetching(key) {
		return plan.Held
	}
	return plan.Missing
}

// A Follower reads ahead of one viewer, in that viewer's name. It implements plan.Fetcher.
type Follower struct {
	reader *Reader
	shelf  *shelf
	viewer *viewer.Viewer
	asker  atomic.Pointer[Asker]
}

// An Asker is how a viewer last asked.
type Asker struct {
	library.Credentials
	WantsCORS, Switchable bool
}

// Follow takes a title from [Reader.TitleOf].
func (r *Reader) Follow(t plan.Title, v *viewer.Viewer) *Follower {
	own, _ := t.Shelf.(*shelf)
	return &Follower{reader: r, shelf: own, viewer: v}
}

// AskAs must be called before the plan may read for the viewer.
func (f *Follower) AskAs(a *Asker) { f.asker.Store(a) }

// Fetch implements plan.Fetcher.
func (f *Follower) Fetch(rung int, atSec float64) {
	edge, asker := &f.reader.edge, f.asker.Load()
	inTurn := edge.Queue.Add(queue.Read)
	edge.Tasks.Go("a read ahead", func(ctx context.Context) {
		defer edge.Planner.Prompt()
		_ = inTurn(ctx, func() { f.read(ctx, asker, rung, atSec) })
	})
}

// read gives up on a rung for this viewer if the origin does not give it, or does not let it be stored.
func (f *Follower) read(ctx context.Context, asker *Asker, rung int, atSec float64) {
	edge := &f.reader.edge
	m, ok := f.shelf.find(rung, atSec)
	if !ok || asker == nil || !m.IsFetchable() || m.Segment.Ranged || !asker.Signs(m.URL()) {
		return
	}
	r := asker.Request(m.URL())
	library.ForSegment(r, &m, backhaul.Ahead)
	r.WantsCORS, r.Background = asker.WantsCORS, true
	r.Place.Switchable, r.Meter = asker.Switchable, readMeter{edge.meterFor(r, &m), &f.reader.counted}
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
