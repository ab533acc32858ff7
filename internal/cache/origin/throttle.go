package origin

import (
	"context"
	"net"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// A throttle caps the rate at which all connections together are read, and TCP makes the origins follow.
// Readers take turns in small parts, so that they share it as they would a link. The zero value is no cap.
type throttle struct{ limiter atomic.Pointer[rate.Limiter] }

func (t *throttle) set(mbps float64) {
	const burstSec, leastBurstBytes = 0.05, 4 << 10
	bytesPerSec := mbps * 1e6 / 8
	if old := t.limiter.Load(); mbps == 0 {
		t.limiter.Store(nil)
	} else if old == nil || old.Limit() != rate.Limit(bytesPerSec) {
		t.limiter.Store(rate.NewLimiter(rate.Limit(bytesPerSec), max(leastBurstBytes, int(min(bytesPerSec*burstSec, 1<<30)))))
	}
}

// A throttledConn is read within the cap.
type throttledConn struct {
	net.Conn
	throttle *throttle
	open     context.Context
}

func (c throttledConn) Read(p []byte) (int, error) {
	limiter := c.throttle.limiter.Load()
	if limiter == nil {
		return c.Conn.Read(p)
	}
	const partsInBurst = 4
	n, err := c.Conn.Read(p[:min(len(p), limiter.Burst()/partsInBurst)])
	_ = limiter.WaitN(c.open, n) // after an error, the next read fails
	return n, err
}
