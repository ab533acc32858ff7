package pipeline

import (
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
}

// settle ends an exchange once nothing more will be sent. It runs exactly once, also after a panic.
func (p *Pipeline) settle(x *exchange, conn front.Connection) {
	q, head, c, now := &x.query, &x.shaped.head, &p.Counters, time.Now()
	x.entries.closeAll()
	c.ByClass[min(head.Status/100, len(c.ByClass)-1)].Add(1)
	c.SentBytes.Add(x.receipt.bodyBytes)
	if e := x.reply.entry; e != nil && e.Forward == "" {
		c.Hits.Add(1)
	} else if e != nil {
		c.Misses.Add(1)
	}
	if p.AccessLog != nil {
		p.AccessLog.Add(&accesslog.Line{
			Time: q.ArrivedAt.UTC(), RequestID: q.id, Address: p.Viewers.LoggedAddress(q.device.Address, &q.settings.Viewers), Session: q.device.SessionID,
			Method: q.Method, Path: secret.Blank(p.Keys.Tokens.Shared(q.path())), Status: head.Status, SentBytes: x.receipt.bodyBytes, Seconds: now.Sub(q.ArrivedAt).Seconds(),
			CacheStatus: head.Header.Get("Cache-Status"), UserAgent: q.device.UserAgent,
		})
	}
	if x.delivery != nil {
		x.delivery.await(conn, head, &x.receipt, now)
	}
}
