package task

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
)

// ErrPending is the error of an attempt that has not ended.
var ErrPending = errors.New("it has not ended yet")

// An Attempt is one run of work whose result many may wait for.
type Attempt[T any] struct {
	StartedAt time.Time

	done             chan struct{}
	meanwhile, value T
	err              error
}

// Start runs work in a group. meanwhile is the attempt's value until that has succeeded.
func Start[T any](g *Group, what string, meanwhile T, work func(context.Context) (T, error)) *Attempt[T] {
	a := &Attempt[T]{StartedAt: time.Now(), done: make(chan struct{}), meanwhile: meanwhile, err: survive.ErrPanicked}
	if !g.Go(what, func(ctx context.Context) {
		defer close(a.done)
		a.value, a.err = work(ctx)
	}) {
		a.err = context.Canceled
		close(a.done)
	}
	return a
}

// Result does not wait.
func (a *Attempt[T]) Result() (T, error) {
	select {
	case <-a.done:
	default:
		return a.meanwhile, ErrPending
	}
	if a.err != nil {
		return a.meanwhile, a.err
	}
	return a.value, nil
}

// Await returns the result once the attempt has ended, or has been running for patience.
// Since that counts from its start, a slow attempt holds up only its first callers.
func (a *Attempt[T]) Await(patience time.Duration) (T, error) {
	if _, err := a.Result(); errors.Is(err, ErrPending) {
		select {
		case <-a.done:
		case <-time.After(patience - time.Since(a.StartedAt)):
		}
	}
	return a.Result()
}

// FailedBefore reports whether the attempt has failed, and began longer ago than age.
func (a *Attempt[T]) FailedBefore(age time.Duration) bool {
	_, err := a.Result()
	return err != nil && !errors.Is(err, ErrPending) && time.Since(a.StartedAt) > age
}

// A Shared holds the latest attempt at one piece of work. The zero value has none, and is safe for concurrent use.
type Shared[T any] struct {
	starting sync.Mutex
	latest   atomic.Pointer[Attempt[T]]
}

// Join returns the latest attempt. If there is none, or it is outdated, one caller starts the next, and is given the
// value so far.
func (s *Shared[T]) Join(outdated func(*Attempt[T]) bool, start func(before T) *Attempt[T]) *Attempt[T] {
	seen := s.latest.Load()
	if seen != nil && !outdated(seen) {
		return seen
	}
	s.starting.Lock()
	defer s.starting.Unlock()
	if s.latest.Load() == seen {
		var before T
		if seen != nil {
			before, _ = seen.Result()
		}
		s.latest.Store(start(before))
	}
	return s.latest.Load()
}
