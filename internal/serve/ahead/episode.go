package ahead

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/library"
)

var errNoRoom = errors.New("the share of the cache for episodes is full")

// An episodeJob is one episode to fetch for one viewer.
type episodeJob struct {
	SettledViewer
	path     string
	chosenAt time.Time
}

// fetchEpisodes fetches one object at a time.
func (p *Series) fetchEpisodes(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case job := <-p.jobs:
			// What could not be fetched within the viewer's slot was chosen for a load that has passed.
			slot, cancel := context.WithDeadline(ctx, job.chosenAt.Add(series.SlotLength))
			var err error
			_ = survive.Run(p.edge.Cache.Logger, "fetching an episode", func() { err = p.fetchEpisode(slot, &job) })
			if err != nil && ctx.Err() == nil {
				p.edge.Cache.Logger.Info("an episode was not prefetched whole",
					"title", secret.Blank(job.path), "reason", err)
			}
			cancel()
		}
	}
}

func (p *Series) fetchEpisode(ctx context.Context, job *episodeJob) error {
	target := job.path[max(0, strings.IndexByte(job.path, '/')):]
	address, err := p.edge.Cache.Origins.Address(job.Host, strings.TrimSuffix(target+"?"+job.Query, "?"))
	if err != nil {
		return err
	}
	title, err := p.readManifest(ctx, job, address)
	if err != nil || title == nil || title.Live {
		return cmp.Or(err, errors.New("it is no title on demand"))
	}
	firstKbps, usualKbps := job.Viewer.RequestedKbps()
	// Players start at one rendition and settle at another.
	const startSegments = 2
	var segments []catalog.Match
	for _, set := range title.Sets {
		for i, kbps := range []float64{firstKbps, usualKbps} {
			for _, r := range likely(set, kbps) {
				if r.PlaylistURL != "" {
					_, err := p.readManifest(ctx, job, catalog.WithQuery(r.PlaylistURL, job.AddedQuery))
					if err != nil {
						return err
					}
				}
				segments = p.appendOpening(segments, r, []int{startSegments, math.MaxInt}[i])
			}
		}
	}
	slices.SortStableFunc(segments, func(a, b catalog.Match) int {
		return cmp.Compare(a.Segment.StartSec, b.Segment.StartSec)
	})
	for _, m := range segments {
		m.Query = job.AddedQuery
		if url := m.InitURL(); url != "" {
			err = p.protect(ctx, job, url, nil)
		}
		if err = cmp.Or(err, p.protect(ctx, job, m.URL(), &m)); err != nil {
			return err
		}
	}
	return nil
}

// likely returns the video rendition of a set that is closest to kbps or, if it has none, the first of each other kind.
func likely(set *catalog.Set, kbps float64) []*catalog.Rendition {
	var video, others []*catalog.Rendition
	for _, r := range set.Renditions {
		if r.Video {
			video = append(video, r)
		} else if r.IsCompanion() &&
			!slices.ContainsFunc(others, func(first *catalog.Rendition) bool {
				return first.MediaType == r.MediaType
			}) {
			others = append(others, r)
		}
	}
	if len(video) == 0 {
		return others
	}
	distance := func(r *catalog.Rendition) float64 { return math.Abs(math.Log(r.Kbps / kbps)) }
	return []*catalog.Rendition{
		slices.MinFunc(video, func(a, b *catalog.Rendition) int { return cmp.Compare(distance(a), distance(b)) }),
	}
}

func (p *Series) appendOpening(segments []catalog.Match, r *catalog.Rendition, most int) []catalog.Match {
	const maxSegments = 50_000
	untilSec := cmp.Or(p.Opening.Seconds(), math.Inf(1))
	for m, ok := p.edge.Catalog.First(r); ok && !m.Live && most > 0 && m.Segment.StartSec < untilSec &&
		len(segments) < maxSegments; m, ok = p.edge.Catalog.Next(&m) {
		segments, most = append(segments, m), most-1
	}
	return segments
}

// readManifest returns no title for a media playlist.
func (p *Series) readManifest(ctx context.Context, job *episodeJob, url string) (*catalog.Title, error) {
	if err := p.protect(ctx, job, url, nil); err != nil {
		return nil, err
	}
	r := job.Credentials.Request(p.edge.Cache.Key(url))
	e, err := p.edge.Cache.Get(ctx, r)
	if err != nil {
		return nil, err
	}
	defer e.Close()
	if !e.Response.Manifest {
		return nil, errors.New("the origin has no such manifest")
	}
	_, id, err := p.edge.Manifests.Learn(r, e, library.WantSplit)
	return p.edge.Catalog.Title(id), err
}

// protect fetches an object when the budget allows, and protects it from eviction. m is nil unless it is a segment.
func (p *Series) protect(ctx context.Context, job *episodeJob, url string, m *catalog.Match) error {
	r := job.Credentials.Request(p.edge.Cache.Key(url))
	f := prefetch.Fetch{Key: r.URLKey(), KeepSec: p.Lifetime.Seconds()}
	r.Need.Class = backhaul.Idle
	if m != nil {
		library.ForSegment(r, m, backhaul.Idle)
		f.SegmentSec, f.SizeBytes, f.Nearby = m.Segment.DurationSec, m.ExpectedBytes(), p.edge.Neighbours.MayLend(r)
	}
	for !p.edge.Cache.Store.Has(f.Key) {
		nowSec := clock.NowSec()
		_, backhaulBytes := p.prefetcher.Budget.Allowance(p.edge.Cache.Origins.Link.Estimate().LeavesNoRoom(), nowSec)
		_, _, load := p.Tracker.Figures()
		if backhaulBytes > 0 && load < series.BusyLoad &&
			len(p.prefetcher.expected)+p.edge.Queue.Before(background.Episode) == 0 &&
			p.prefetcher.Budget.Begin(f, nowSec) {
			sizeBytes := p.prefetcher.fetch(ctx, background.Episode, r, f, m)
			if f.Nearby { // if the neighbour has failed, the origin is next
				f.Nearby = false
				continue
			}
			p.fetchedBytes.Add(sizeBytes)
			break
		}
		select {
		case <-ctx.Done():
			return errors.New("the backhaul stayed busy")
		case <-time.After(time.Second):
		}
	}
	switch sizeBytes, _ := p.edge.Cache.Store.Substitute(f.Key); {
	case !p.edge.Cache.Store.Has(f.Key) && m != nil:
		return errors.New("the origin did not give a segment that can be stored")
	case !p.edge.Cache.Store.Has(f.Key): // a manifest that may not be stored can still be read
	case !p.Tracker.Protect(job.path, f.Key, sizeBytes, p.RoomBytes, time.Now()):
		return errNoRoom
	}
	p.edge.Cache.Store.Ledger.Protect(f.Key, true)
	return ctx.Err()
}
