package testbed

import (
	"context"
	"time"
)

// MaxLag is the mean lag beyond which the shaped links run too slow for a result to be trusted.
const MaxLag = 2 * time.Millisecond

// MeanLag returns by how much timers were late, on average, until ctx ended.
func MeanLag(ctx context.Context) time.Duration {
	const nap = 10 * time.Millisecond
	startedAt, naps := time.Now(), time.Duration(0)
	for ; naps == 0 || ctx.Err() == nil; naps++ {
		time.Sleep(nap)
	}
	return time.Since(startedAt)/naps - nap
}
