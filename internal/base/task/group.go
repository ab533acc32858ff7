// Package task owns work that goes on in the background, and lets callers share one attempt at it.
package task

import (
	"context"
	"log/slog"
	"sync"

	"github.com/nearhit/nearhit/internal/base/survive"
)

// A Group owns goroutines: it tells them when to stop, waits for them, and keeps a panic in one from ending the
// program.
type Group struct {
	logger  *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	mu      sync.Mutex // keeps work from starting while the group closes
	running sync.WaitGroup
}

// NewGroup returns a group, which must be closed.
func NewGroup(logger *slog.Logger) *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{logger: logger, ctx: ctx, cancel: cancel}
}

// Go starts work, and reports false if the group has been closed. what names it in the log, as in "a prefetch".
func (g *Group) Go(what string, work func(context.Context)) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Go(func() { _ = survive.Run(g.logger, what, func() { work(g.ctx) }) })
	return true
}

// Close ends the context of all work, and waits for it.
func (g *Group) Close() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.running.Wait()
}
