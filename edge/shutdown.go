package edge

import (
	"context"
	"errors"
	"time"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/cache/datadir"
)

// Shutdown lets the responses in progress finish until ctx ends, and cuts off those that have not. It then saves and
// closes everything.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.shutdown.Do(func() {
		drained := s.drain(ctx)
		select {
		case <-drained:
		default:
			s.config.Logger.Warn("cutting off the responses that are still in progress")
			s.listeners.AbortAll()
		}
		s.tasks.Close()
		s.parts.Cache.Close() // this also frees the requests that wait for an origin
		<-drained
		s.listeners.Poll(true)
		err = s.closeData()
		s.parts.AccessLog.Close()
	})
	return err
}

// Release stops accepting, waits for the responses in progress until ctx ends, and then frees the data directory for
// another Server. Those that have not finished go on, except in HTTP/3, but are neither stored nor in the decision log.
// [Server.Shutdown] must follow.
func (s *Server) Release(ctx context.Context) error {
	s.drain(ctx)
	s.stopHolding()
	s.tasks.Close()
	s.listeners.Poll(false)
	return s.closeData()
}

func (s *Server) drain(ctx context.Context) <-chan struct{} {
	s.stopAccepting()
	drained := s.listeners.Close()
	select {
	case <-drained:
	case <-ctx.Done():
	}
	return drained
}

func (s *Server) closeData() (err error) {
	s.release.Do(func() {
		s.preloads.Lock()
		defer s.preloads.Unlock()
		if s.fleet != nil {
			s.fleet.Close()
		}
		s.parts.Cache.Store.Detach()
		s.tickBoard(time.Now())
		err = s.flushIndex()
		if errors.Is(err, boltfile.ErrDamaged) {
			err = nil // it has been set aside, and the next start reads the files
		} else if err == nil {
			err = s.parts.Cache.Store.MarkClean()
		}
		err = errors.Join(err, s.parts.Decisions.Close())
		if _, isFull := datadir.FreeBytes(s.config.DataDir); err != nil && isFull {
			s.config.Logger.Warn("the disk is full, so the latest statistics are lost", "error", err)
			err = nil
		}
		err = errors.Join(err, s.index.Close())
	})
	return err
}
