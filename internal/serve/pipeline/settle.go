package pipeline

import (
	"net/http"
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
func (p *Pipeline) settle(x *exchange) {
	now := time.Now()
	if x.originFailure != nil {
		x.originFailure.Close()
	}
	if x.entry != nil {
		x.entry.Close()
	}
	if !x.hasBody || x.entry == nil {
		x.sentBytes = 0
	}
	p.count(x)
	if p.AccessLog != nil {
		p.AccessLog.Add(&accesslog.Line{
			Time: x.now.UTC(), RequestID: x.requestID, Address: p.Viewers.LoggedAddress(x.client.Address, &x.settings.Rules), Session: x.client.SessionID,
			Method: x.request.Method, Path: secret.Blank(x.path()), Status: x.head.Status, SentBytes: x.sentBytes, Seconds: now.Sub(x.now).Seconds(),
			CacheStatus: x.head.Header.Get("Cache-Status"), UserAgent: x.client.UserAgent,
		})
	}
	if x.delivery != nil {
		awaitDelivery(x, now)
	}
}

func (p *Pipeline) count(x *exchange) {
	c := &p.Counters
	c.ByClass[min(x.head.Status/100, len(c.ByClass)-1)].Add(1)
	c.SentBytes.Add(x.sentBytes)
	if x.entry != nil && x.entry.Forward == "" {
		c.Hits.Add(1)
	} else if x.entry != nil {
		c.Misses.Add(1)
	}
}

// awaitDelivery has a video segment scored and logged when the viewer has it, or at once if it never will.
func awaitDelivery(x *exchange, now time.Time) {
	d := x.delivery
	d.measured.SizeBytes = x.sentBytes
	if x.holdSec > 0 {
		d.record.Steering.HeldSec = x.holdSec
	}
	switch {
	case x.head.Status == http.StatusNotModified:
		d.Delivered(front.End{At: now, Complete: true})
	case x.sendErr != nil || x.head.Status >= http.StatusMultipleChoices:
		d.Delivered(front.End{At: now})
	default:
		if x.head.LengthBytes >= 0 {
			d.measured.SizeBytes = x.head.LengthBytes
		}
		conn := x.responder.Connection()
		x.viewer.Lock()
		x.viewer.Awaited, x.viewer.SentAt = conn, now
		x.viewer.Unlock()
		conn.Await(d, now)
	}
}
