package ahead

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// SeriesConfig sets up a Series.
type SeriesConfig struct {
	Tracker   *series.Tracker
	Log       *decisions.Log
	Opening   time.Duration // how much of an episode to fetch; 0 for all of it
	Lifetime  time.Duration // the longest that an episode is kept for a viewer who does not come back
	RoomBytes int64         // for all episodes
}

// A Series follows viewers through series, and fetches the episodes that they will watch next.
type Series struct {
	SeriesConfig
	edge       Parts
	prefetcher *Prefetcher
	settled    chan SettledViewer
	jobs       chan episodeJob

	fetchedBytes atomic.Int64 // for episodes, which is no part of the load
	countedBytes int64
}

// A SettledViewer is a viewer who has settled into a title.
type SettledViewer struct {
	Credentials library.Credentials
	Viewer      *viewer.Viewer
	DeviceID    string
	Address     string // as logged
	Title, Host string
	Query       string // of the manifest
	AddedQuery  string // what the player adds to the URLs in it, with its "?"
	Kbps        float64
}

// NewSeries returns one that shares the prefetcher's budget, and does nothing until it is run.
func NewSeries(config SeriesConfig, prefetcher *Prefetcher) *Series {
	const queued = 256
	for _, key := range config.Tracker.Pinned() {
		prefetcher.edge.Cache.Store.Ledger.Protect(key, true)
	}
	return &Series{
		SeriesConfig: config,
		edge:         prefetcher.edge,
		prefetcher:   prefetcher,
		settled:      make(chan SettledViewer, queued),
		jobs:         make(chan episodeJob, queued),
	}
}

// NoteSettled queues a settled viewer, or drops it if the queue is full.
func (p *Series) NoteSettled(s SettledViewer) {
	select {
	case p.settled <- s:
	default:
	}
}

// Run returns when ctx has ended.
func (p *Series) Run(ctx context.Context) {
	p.edge.Tasks.Go("fetching episodes", p.fetchEpisodes)
	for {
		select {
		case <-ctx.Done():
			return
		case s := <-p.settled:
			p.chooseEpisodes(s, time.Now())
		}
	}
}

func (p *Series) chooseEpisodes(s SettledViewer, now time.Time) {
	choice, ok := p.Tracker.Watch(s.DeviceID, s.Title, now)
	if !ok {
		return
	}
	p.Log.Append(&decisions.Record{
		Time:          now,
		Viewer:        s.Viewer.ID,
		Address:       s.Address,
		Title:         s.Title,
		Action:        decisions.Prefetch,
		RequestedKbps: s.Kbps,
		Reason:        describeChoice(choice),
	}, now)
	for _, path := range choice.Paths {
		select {
		case p.jobs <- episodeJob{s, path, now}:
		default:
		}
	}
}

func describeChoice(c series.Choice) string {
	load := fmt.Sprintf("the origin's load is expected at %.0f%% this hour and %.0f%% the next",
		100*c.Load, 100*c.NextLoad)
	switch {
	case c.Load >= series.BusyLoad:
		return "nothing is fetched, for " + load
	case len(c.Paths) == 0:
		return "no further episode is worth its cost; " + load
	}
	return fmt.Sprintf("fetching %s, which is expected to save %.3f; %s",
		secret.Blank(strings.Join(c.Paths, " and ")), c.Saving, load)
}

// Tick is to be called every decisions.TickInterval.
func (p *Series) Tick(now time.Time) {
	// An episode's object is known to be one only when it has arrived, so the total can fall back.
	viewersBytes := max(p.countedBytes, p.edge.Cache.OriginBytes()-p.fetchedBytes.Load())
	p.Tracker.AddTraffic(viewersBytes-p.countedBytes, decisions.TickInterval.Seconds(), now)
	p.countedBytes = viewersBytes
	for _, key := range p.Tracker.Expire(now.Add(-p.Lifetime)) {
		p.edge.Cache.Store.Ledger.Protect(key, false)
	}
}
