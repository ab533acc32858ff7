package background

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestWishesTakeTurnsByUrgency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		ended, want := make(chan Source, 4), []Source{Preload, Episode, Read, Fill}
		var turns []func()
		for _, s := range slices.Backward(want) {
			turn := q.Add(s)
			turns = append(turns, func() { _ = turn(t.Context(), func() { time.Sleep(time.Second); ended <- s }) })
		}
		startedAt := time.Now()
		for _, turn := range turns {
			go turn()
		}
		got := []Source{<-ended, <-ended, <-ended, <-ended}
		if !slices.Equal(got, want) || time.Since(startedAt) != 4*time.Second {
			t.Errorf("%v in %v", got, time.Since(startedAt))
		}
	})
}

func TestPreloadsAreBoundedTogetherAndAWishThatEndsLeavesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		var begun atomic.Int32
		ctx, cancel := context.WithCancel(t.Context())
		for range 20 {
			go func() { _ = q.Add(Preload)(ctx, func() { begun.Add(1); <-t.Context().Done() }) }()
		}
		synctest.Wait()
		_ = q.Add(Segment)(ctx, func() { begun.Add(100) })
		cancel()
		synctest.Wait()
		if begun.Load() != 106 || q.Before(Read) != 6 {
			t.Errorf("%d have begun, and %d are left", begun.Load(), q.Before(Read))
		}
	})
}
