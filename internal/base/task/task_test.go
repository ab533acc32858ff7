package task

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
)

func TestCallersShareOneAttemptAndKeepTheLastValueWhileItFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, runs := NewGroup(slog.New(slog.DiscardHandler)), 0
		defer g.Close()
		var shared Shared[int]
		ask := func(patience time.Duration) (int, error) {
			return shared.Join(func(a *Attempt[int]) bool { return time.Since(a.StartedAt) > time.Minute },
				func(before int) *Attempt[int] {
					runs++
					run := runs
					return Start(g, "a test", before, func(context.Context) (int, error) {
						time.Sleep(3 * time.Second)
						if run == 2 {
							panic("broken")
						}
						return run, nil
					})
				}).Await(patience)
		}
		for i, step := range []struct {
			after, patience, took time.Duration
			value                 int
			err                   error
		}{
			{0, time.Second, time.Second, 0, ErrPending},
			{0, time.Second, 0, 0, ErrPending},
			{0, time.Hour, 2 * time.Second, 1, nil},
			{time.Hour, 0, 0, 1, ErrPending},
			{0, time.Hour, 3 * time.Second, 1, survive.ErrPanicked},
			{time.Hour, time.Hour, 3 * time.Second, 3, nil},
		} {
			time.Sleep(step.after)
			askedAt := time.Now()
			value, err := ask(step.patience)
			if value != step.value || !errors.Is(err, step.err) || time.Since(askedAt) != step.took {
				t.Errorf("step %d: got %d, %v after %s", i, value, err, time.Since(askedAt))
			}
		}
	})
}

func TestCloseWaitsForWorkAndRefusesMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, ended := NewGroup(slog.Default()), false
		g.Go("a test", func(ctx context.Context) {
			<-ctx.Done()
			time.Sleep(time.Second)
			ended = true
		})
		g.Close()
		_, err := Start(g, "late work", 0, func(context.Context) (int, error) { return 1, nil }).Await(time.Hour)
		if !ended || !errors.Is(err, context.Canceled) {
			t.Errorf("ended %t; later work gave %v", ended, err)
		}
	})
}
