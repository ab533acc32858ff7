package main

import (
	"context"
	"time"

	"github.com/nearhit/nearhit/internal/cli/handover"
)

// upgrade starts the program anew and gives it the sockets, on which connections queue meanwhile.
// If that one does not come to serve, this one goes on. The error says that neither does.
func (s *service) upgrade(ctx context.Context) (replaced bool, err error) {
	successor, err := s.sockets.Start(ctx)
	if err == nil {
		s.stop(ctx)
		err = successor.TakeOver(ctx)
		if err == nil {
			s.logger.Info("the new process serves; draining")
			return true, nil
		}
		s.logger.Error("the new process failed, so the old one starts again", "error", err)
		return false, s.start(ctx)
	}
	s.logger.Error("the new process cannot start, so the old one goes on", "error", err)
	return false, nil
}

// stop frees the data directory at once, and leaves the responses in progress to finish.
func (s *service) stop(ctx context.Context) {
	s.reloading.Lock()
	server := s.server
	s.server = nil
	s.reloading.Unlock()
	s.stopServing()
	grace, cancel := context.WithTimeout(ctx, time.Second) // in which most end, and are logged
	defer cancel()
	if err := server.Release(grace); err != nil {
		s.logger.Warn("the data directory was not saved whole", "error", err)
	}
	s.draining.Go(func() { _ = s.drain(ctx, server) }) // Release has reported all that can fail
}

// inherit waits for the process that started this one, if any, to free the data directory.
func (s *service) inherit(ctx context.Context) (err error) {
	s.sockets, err = handover.Inherit()
	if err != nil || !s.sockets.HasPredecessor() {
		return err
	}
	err = s.config.Check()
	if err == nil {
		_, err = s.bind(ctx)
	}
	if err != nil {
		return err
	}
	return s.sockets.AwaitTurn()
}
