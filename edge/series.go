package edge

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/series"
)

// SeriesConfig turns on the prefetching of episodes.
type SeriesConfig struct {
	// Episodes is a manifest's path with {episode} and perhaps {series}, or a catalogue file. If it is empty, nothing is done.
	Episodes     string
	BackhaulMbps float64       // the load at which the backhaul is full
	Opening      time.Duration // how much of an episode to fetch; 0 for all of it
	Lifetime     time.Duration // the longest that an episode is kept for a viewer who does not come back
	CacheShare   float64       // for prefetched episodes; at most 0.5
	ModelPath    string        // empty for the built-in model
}

// seriesFiles are what a SeriesConfig names.
type seriesFiles struct {
	episodes series.Catalogue // nil if it is off
	learner  *series.Learner
}

func (c *SeriesConfig) load() (f seriesFiles, err error) {
	switch {
	case c.Episodes == "":
		return f, nil
	case !(c.BackhaulMbps > 0):
		return f, errors.New("series prefetch must know when the backhaul is full; give --backhaul-mbps")
	case !(c.CacheShare > 0 && c.CacheShare <= 0.5) || c.Opening < 0 || c.Lifetime <= 0:
		return f, errors.New("--series-share must be above 0 and at most 0.5, --series-lifetime above 0, and --series-opening not below")
	}
	if f.episodes, err = series.OpenCatalogue(c.Episodes); err == nil {
		f.learner, err = models.Series(c.ModelPath)
	}
	return f, err
}

// A seriesPrefetcher follows viewers through series, and has episode.go fetch for them. A nil one does nothing.
type seriesPrefetcher struct {
	*Server
	tracker   *series.Tracker
	sightings chan sighting
	jobs      chan episodeJob

	fetchedBytes atomic.Int64 // for episodes, which is no part of the load
	countedBytes int64
}

// A sighting is a viewer who has settled into a title.
type sighting struct {
	proxy
	viewer      *viewer
	client      string // the same in every title
	title, host string
	query       string // of the manifest
	added       string // the query that the player adds to the URLs in it, with its "?"
	kbps        float64
}

func (s *Server) openSeries(f seriesFiles) error {
	const queued = 256
	if f.episodes == nil {
		return nil
	}
	tracker, err := series.Load(s.index, f.episodes, s.config.Series.BackhaulMbps, f.learner)
	if err != nil {
		return fmt.Errorf("cannot read the series history: %w; delete index.db to begin a new one", err)
	}
	for _, key := range tracker.Kept() {
		s.ledger.Pin(key, true)
	}
	s.series = &seriesPrefetcher{Server: s, tracker: tracker, sightings: make(chan sighting, queued), jobs: make(chan episodeJob, queued)}
	return nil
}

// watch is told of every video segment. It passes on the third of a playback, and then one a minute.
func (p *seriesPrefetcher) watch(g *segment) {
	const settled, every = 3, time.Minute
	if p == nil || g.match.Live || g.ctx.IsHead() {
		return
	}
	v := g.viewer
	v.mu.Lock()
	if v.lastKbps = g.match.Kbps; v.requests == 0 {
		v.firstKbps = v.lastKbps
	}
	due := v.requests+1 >= settled && g.now.Sub(v.sightedAt) >= every
	if due {
		v.sightedAt = g.now
	}
	if v.mu.Unlock(); !due {
		return
	}
	title := g.match.Set.Title
	client := hex.EncodeToString(p.digest(g.viewerAddress().String() + "\n" + string(g.userAgent))[:6])
	select {
	case p.sightings <- sighting{g.proxy(), v, client, title.Name, string(g.ctx.Host()), g.manifestQuery(title.Audience), g.match.Query, g.match.Kbps}:
	default:
	}
}

func (p *seriesPrefetcher) run(ctx context.Context) {
	p.background.Go(func() { p.fetchEpisodes(ctx) })
	for {
		select {
		case <-ctx.Done():
			return
		case s := <-p.sightings:
			now := time.Now()
			choice, ok := p.tracker.Watch(s.client, s.title, now)
			if !ok {
				continue
			}
			p.log.Append(&decisions.Record{Time: now, Viewer: s.viewer.id, Address: s.viewer.address, Title: s.title, Action: decisions.Prefetch, RequestedKbps: s.kbps, Reason: describeChoice(choice)}, now)
			for _, path := range choice.Paths {
				select {
				case p.jobs <- episodeJob{s, path, now}:
				default:
				}
			}
		}
	}
}

func describeChoice(c series.Choice) string {
	load := fmt.Sprintf("the origin's load is expected at %.0f%% this hour and %.0f%% the next", 100*c.Load, 100*c.NextLoad)
	switch {
	case c.Load >= series.BusyLoad:
		return "nothing is fetched, for " + load
	case len(c.Paths) == 0:
		return "no further episode is worth its cost; " + load
	}
	return fmt.Sprintf("fetching %s, which is expected to save %.3f; %s", withoutTokens(strings.Join(c.Paths, " and ")), c.Saving, load)
}

// tick is called every decisions.TickInterval.
func (p *seriesPrefetcher) tick(now time.Time) {
	if p == nil {
		return
	}
	// An episode's object is known to be one only when it has arrived, so the total can fall back.
	viewersBytes := max(p.countedBytes, p.cache.OriginBytes()-p.fetchedBytes.Load())
	p.tracker.AddTraffic(viewersBytes-p.countedBytes, decisions.TickInterval.Seconds(), now)
	p.countedBytes = viewersBytes
	for _, key := range p.tracker.Expire(now.Add(-p.config.Series.Lifetime)) {
		p.ledger.Pin(key, false)
	}
}

func (p *seriesPrefetcher) flush() error {
	if p == nil {
		return nil
	}
	return p.tracker.Flush(p.index, p.accepting.Err() != nil)
}
