package edge

import (
	"bufio"
	"encoding/json"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
)

// counters count every response, whatever it holds.
type counters struct {
	requestIDs              atomic.Uint64
	byClass                 [6]atomic.Int64 // of status: 2 for 2xx
	hits, misses, sentBytes atomic.Int64
}

func (c *counters) count(status int, e *cache.Entry, sentBytes int64) {
	c.byClass[min(status/100, len(c.byClass)-1)].Add(1)
	c.sentBytes.Add(sentBytes)
	if e != nil && e.Forward == "" {
		c.hits.Add(1)
	} else if e != nil {
		c.misses.Add(1)
	}
}

// An accessLog writes a line of JSON for each response. A nil one writes nothing.
type accessLog struct {
	mu  sync.Mutex
	to  io.Writer
	buf *bufio.Writer
}

func newAccessLog(w io.Writer) *accessLog {
	if w == nil {
		return nil
	}
	return &accessLog{to: w, buf: bufio.NewWriterSize(w, 256<<10)}
}

func (l *accessLog) write(x *exchange, sentBytes int64, now time.Time) {
	if l == nil {
		return
	}
	line, _ := json.Marshal(struct { // nothing in it can fail to encode
		Time        time.Time `json:"time"`
		RequestID   string    `json:"request_id"`
		Address     string    `json:"address"`
		Session     string    `json:"sid,omitempty"`
		Method      string    `json:"method"`
		Path        string    `json:"path"`
		Status      int       `json:"status"`
		SentBytes   int64     `json:"sent_bytes"`
		Seconds     float64   `json:"duration_s"`
		CacheStatus string    `json:"cache_status"`
		UserAgent   string    `json:"user_agent"`
	}{
		x.now.UTC(), x.requestID, x.loggedAddress(x.viewerAddress()), x.cmcd.SessionID, string(x.ctx.Method()), withoutTokens(string(x.path())),
		x.ctx.Response.StatusCode(), sentBytes, now.Sub(x.now).Seconds(), string(x.ctx.Response.Header.Peek("Cache-Status")), string(x.userAgent),
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	_, _ = l.buf.Write(append(line, '\n')) // flush reports it
}

func (l *accessLog) flush() error {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.buf.Flush()
	if err != nil {
		l.buf.Reset(l.to) // or it would refuse all further lines
	}
	return err
}
