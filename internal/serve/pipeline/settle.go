package pipeline

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/serve/accesslog"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// Counters count every response, whatever it holds.
type Counters struct {
	ByClass                 [6]atomic.Int64 // of status: 2 for 2xx
	Hits, Misses, SentBytes atomic.Int64
	// ByDuration counts those that took up to each of DurationBounds, and no less than the one before. The last has the
	// rest.
	ByDuration [len(DurationBounds) + 1]atomic.Int64
	DurationNS atomic.Int64
}

// DurationBounds are the upper limits of the buckets of ByDuration, in ascending order.
var DurationBounds = [...]time.Duration{
	time.Millisecond, 10 * time.Millisecond, 100 * time.Millisecond, 300 * time.Millisecond, time.Second,
	3 * time.Second, 10 * time.Second,
}

// settle ends an exchange once nothing more will be sent. It runs exactly once, also after a panic.
func (p *Pipeline) settle(x *exchange, conn front.Connection) {
	q := &x.query
	head := &x.shaped.head
	c := &p.Counters
	now := time.Now()
	x.entries.closeAll()
	if q.endWait != nil {
		q.endWait()
	}
	c.ByClass[min(head.Status/100, len(c.ByClass)-1)].Add(1)
	took := now.Sub(q.ArrivedAt)
	bucket, _ := slices.BinarySearch(DurationBounds[:], took)
	c.ByDuration[bucket].Add(1)
	c.DurationNS.Add(int64(took))
	c.SentBytes.Add(x.receipt.bodyBytes)
	if e := x.reply.entry; e != nil && e.Forward == "" {
		c.Hits.Add(1)
	} else if e != nil {
		c.Misses.Add(1)
	}
	if p.AccessLog != nil {
		p.AccessLog.Add(&accesslog.Line{
			Time:        q.ArrivedAt.UTC(),
			RequestID:   q.id,
			Address:     p.Viewers.LoggedAddress(q.device.Address, &q.settings.Viewers),
			Session:     q.device.SessionID,
			Method:      q.Method,
			Path:        secret.Blank(p.Keys.Tokens.Shared(q.path())),
			Status:      head.Status,
			SentBytes:   x.receipt.bodyBytes,
			Seconds:     took.Seconds(),
			CacheStatus: head.Header.Get("Cache-Status"),
			UserAgent:   q.device.UserAgent,
		})
	}
	if x.delivery != nil {
		x.delivery.await(conn, head, &x.receipt, now)
	}
}
