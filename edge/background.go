package edge

import (
	"context"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

const (
	indexFlushInterval  = 5 * time.Second
	originProbeInterval = 15 * time.Second
	trialTick           = 250 * time.Millisecond // a quarter of the shortest period
)

func (s *Server) startBackground() {
	parts := &s.parts
	s.every(link.PollInterval, func(time.Time) error {
		s.listeners.Poll(false)
		s.parts.Cache.Store.Ledger.Settle()
		return nil
	})
	s.every(site.IntervalSec*time.Second, func(now time.Time) error {
		parts.Core.Update(clock.SteadySec(now))
		return nil
	})
	s.tasks.Go("reading ahead", parts.Reader.Run)
	s.every(decisions.FlushInterval, parts.Decisions.Flush)
	s.every(trialTick, func(now time.Time) error {
		s.tickTrial(now)
		return nil
	})
	s.every(indexFlushInterval, func(time.Time) error { return s.flushIndex() })
	s.every(decisions.TickInterval, func(now time.Time) error {
		s.tickBoard(now)
		parts.Prefetcher.Budget.Sweep(clock.SteadySec(now))
		if parts.Series != nil {
			parts.Series.Tick(now)
		}
		return nil
	})
	s.every(originProbeInterval, func(time.Time) error {
		parts.Cache.Origins.ProbeFailing(parts.Accepting)
		return nil
	})
	s.tasks.Go("checking the cached files", parts.Cache.Store.Scrub)
	s.tasks.Go("checking the preloaded titles", func(ctx context.Context) {
		parts.Preloads.Watch(ctx, parts.Cache.Store)
	})
	s.tasks.Go("filling", s.filler.Run)
	s.tasks.Go("prefetching", parts.Prefetcher.Run)
	if parts.Series != nil {
		s.tasks.Go("following series", parts.Series.Run)
	}
	s.tasks.Go("trying the origins", func(ctx context.Context) {
		for _, err := range s.parts.Cache.Origins.Unreachable(ctx) {
			if ctx.Err() == nil {
				s.config.Logger.Error("cannot reach an origin; check --origin. Cached objects are served meanwhile",
					"error", err)
			}
		}
	})
}

// every repeats work until the shutdown. Of several errors in a row, only the first is logged.
func (s *Server) every(interval time.Duration, work func(now time.Time) error) {
	s.tasks.Go("background work", func(ctx context.Context) {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for failing := false; ; {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			var err error
			_ = survive.Run(s.config.Logger, "background work", func() { err = work(time.Now()) })
			if err != nil && !failing {
				s.config.Logger.Error("cannot save to the data directory; serving goes on", "error", err)
			}
			failing = err != nil
			if failing {
				s.saveFailedAt.Store(time.Now().Unix())
			}
		}
	})
}

func (s *Server) tickBoard(now time.Time) {
	c, counters := s.parts.Cache, &s.pipeline.Counters
	s.parts.Board.Tick(now, decisions.Traffic{
		BackhaulBytes: c.OriginBytes(),
		SentBytes:     counters.SentBytes.Load(),
		OriginErrors:  c.OriginErrors(),
		ServerErrors:  counters.ByClass[5].Load(),
		Refusals:      counters.ByClass[4].Load(),
		Successes:     counters.ByClass[2].Load(),
	})
}

func (s *Server) flushIndex() error {
	final, parts := s.parts.Accepting.Err() != nil, &s.parts
	err := errors.Join(parts.Cache.Store.SyncFolders(), s.index.Use(parts.Cache.Store.Ledger.Flush),
		s.index.Use(parts.Catalog.Flush),
		s.index.Use(func(db *bolt.DB) error {
			return errors.Join(parts.Board.Flush(db, final), parts.Core.Site.Flush(db, final), s.saveTrial(db))
		}))
	if parts.Series != nil {
		err = errors.Join(err, s.index.Use(func(db *bolt.DB) error { return parts.Series.Tracker.Flush(db, final) }))
	}
	return err
}
