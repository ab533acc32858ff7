package edge

import (
	"context"
	"errors"
	"time"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/library"
)

const indexFlushInterval = 5 * time.Second

func (s *Server) startBackground() {
	parts := &s.parts
	s.every(link.PollInterval, func(now time.Time) error {
		s.door.Poll(false)
		s.parts.Cache.Store.Ledger.Settle()
		s.parts.Agent.Carry(s.parts.Cache.TakeUnmeteredBytes(), library.UnixSec(now))
		return nil
	})
	carriedBytes := parts.Cache.OriginBytes()
	s.every(plan.IntervalSec*time.Second, func(now time.Time) error {
		totalBytes := parts.Cache.OriginBytes()
		parts.Planner.Carry(totalBytes - carriedBytes)
		carriedBytes = totalBytes
		parts.Planner.Update(library.UnixSec(now))
		return nil
	})
	s.tasks.Go("reading ahead", parts.Reader.Run)
	s.every(decisions.FlushInterval, parts.Decisions.Flush)
	s.every(indexFlushInterval, func(time.Time) error { return s.flushIndex() })
	s.every(decisions.TickInterval, func(now time.Time) error {
		s.tickBoard(now)
		s.checkGuard(now)
		parts.Prefetcher.Budget.Sweep(library.UnixSec(now))
		if parts.Series != nil {
			parts.Series.Tick(now)
		}
		return nil
	})
	s.tasks.Go("prefetching", parts.Prefetcher.Run)
	if parts.Series != nil {
		s.tasks.Go("following series", parts.Series.Run)
	}
	s.tasks.Go("trying the origins", func(ctx context.Context) {
		for _, err := range s.parts.Cache.Origins.Unreachable(ctx) {
			if ctx.Err() == nil {
				s.config.Logger.Error("cannot reach an origin; check --origin. Cached objects are served meanwhile", "error", err)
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
		BackhaulBytes: c.OriginBytes(), SentBytes: counters.SentBytes.Load(), OriginErrors: c.OriginErrors(), ServerErrors: counters.ByClass[5].Load(),
	})
}

func (s *Server) flushIndex() error {
	final := s.parts.Accepting.Err() != nil
	return boltfile.Guard(func() error {
		err := errors.Join(s.parts.Cache.Store.SyncFolders(), s.parts.Cache.Store.Ledger.Flush(s.index), s.parts.Catalog.Flush(s.index), s.parts.Board.Flush(s.index, final),
			s.parts.Planner.Flush(s.index, final))
		if series := s.parts.Series; series != nil {
			err = errors.Join(err, series.Tracker.Flush(s.index, final))
		}
		return err
	})
}
