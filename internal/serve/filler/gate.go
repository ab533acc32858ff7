package filler

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/background"
)

// This file keeps filling out of everyone's way.

const pollInterval = 50 * time.Millisecond

const leavingRoom = "leaving room for other traffic"

// errPaused ends a title's turn. It goes on from where it was once filling may.
var errPaused = errors.New("filling is paused")

// errInterrupted ends the turn of a title with an object that takes longer than the link stays idle.
var errInterrupted = errors.New("viewers kept needing the link before one of its objects had arrived")

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// mayFill says why not, or returns nothing.
func (f *Filler) mayFill(now time.Time) string {
	hour, minute, second := now.Clock()
	switch rules := f.settings.Load().Rules; {
	case !rules.On:
		return "off"
	case !rules.Allows(float64(3600*hour + 60*minute + second)):
		return "outside its hours"
	}
	return ""
}

// pass implements preload.Gate. It gives a fetch up as soon as any other begins.
func (f *Filler) pass(ctx context.Context, r *cache.Request, fetch func(context.Context) error) error {
	c := f.edge.Cache
	if e := c.Lookup(r, time.Now()); e != nil {
		e.Close()
		return fetch(ctx)
	}
	const mostInterruptions = 3
	for interruptions := 0; interruptions < mostInterruptions; {
		if err := f.awaitTurn(ctx); err != nil {
			return err
		}
		own, cancel := context.WithCancel(ctx)
		m := &meter{ended: make(chan cache.Transfer, 4)}
		r.Meter, r.Yields, r.MostBytes = m, true, f.roomBytes()
		f.edge.Tasks.Go("yielding", func(context.Context) {
			for sleep(own, pollInterval) && c.QuietFor() > 0 {
				continue
			}
			cancel()
		})
		err := fetch(own)
		yielded := own.Err() != nil
		cancel()
		for range m.started.Load() {
			f.settle(ctx, <-m.ended, err == nil)
		}
		switch {
		case errors.Is(err, cache.ErrTooLarge):
			f.mu.Lock()
			f.largestBytes *= 2
			f.mu.Unlock()
		case err == nil || !yielded || ctx.Err() != nil:
			return err
		default:
			interruptions++
		}
	}
	return errInterrupted
}

func (f *Filler) awaitTurn(ctx context.Context) error {
	for f.edge.Cache.QuietFor() < background.QuietSec*time.Second {
		f.setState("waiting for the backhaul to be idle")
		if !sleep(ctx, 10*pollInterval) {
			return ctx.Err()
		}
	}
	why := f.mayFill(time.Now())
	f.mu.Lock()
	defer f.mu.Unlock()
	if why == "" {
		// A larger object than this leaves room for is refused by its header.
		if fits, err := f.budget.reserve(&f.settings.Load().Rules, 2*f.largestBytes, clock.NowSec()); err != nil {
			why = "its budget cannot be saved: " + err.Error()
		} else if !fits {
			why = "its budget is spent"
		}
	}
	f.state = why
	if why != "" {
		return errPaused
	}
	f.state = "filling"
	return nil
}

// roomBytes returns the size of the largest object that the saved budget covers, or 0 for any.
func (f *Filler) roomBytes() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.settings.Load().Rules.BudgetBytes == 0 {
		return 0
	}
	return max(1, f.budget.saved.ReservedBytes-f.budget.spentBytes)
}

// settle counts a fetch, and rests after it.
//
// Where the edge can see the link's queue, the link itself holds filling back for other traffic. Behind a proxy it
// cannot. There, a fetch that is much slower than the best shows that others need the link, and filling then takes a
// tenth of the time.
func (f *Filler) settle(ctx context.Context, t cache.Transfer, whole bool) {
	const timedBytes, slowShare, usualRest, longRest, forgetting = 32 << 10, 0.7, 0.1, 9, 0.999
	link, rest := f.edge.Cache.Origins.Link.Estimate(), 0.0
	f.mu.Lock()
	f.budget.spentBytes += t.SizeBytes
	f.largestBytes = max(f.largestBytes, t.SizeBytes)
	f.current.FetchedBytes += t.SizeBytes
	f.FetchedBytes.Add(t.SizeBytes)
	if !link.ShowsQueue() && whole && t.SizeBytes >= timedBytes && t.Flow > 0 {
		mbps := float64(t.SizeBytes) * 8 / 1e6 / t.Flow.Seconds()
		f.bestMbps, rest = max(mbps, f.bestMbps*forgetting), usualRest
		if mbps < slowShare*max(f.bestMbps, link.CapacityMbps) {
			rest, f.state = longRest, leavingRoom
		}
	}
	f.mu.Unlock()
	sleep(ctx, min(time.Minute, time.Duration(rest*float64(t.Flow))))
}

type meter struct {
	started atomic.Int64
	ended   chan cache.Transfer
}

func (m *meter) FetchStarted() func(cache.Transfer) {
	m.started.Add(1)
	return func(t cache.Transfer) { m.ended <- t }
}
