// Package accesslog writes a line of JSON for each response, and never makes a viewer wait for that.
package accesslog

import (
	"encoding/json"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/striped"
)

const (
	// Lines are dropped while this much is waiting to be written.
	maxWaitingBytes = 8 << 20
	batchBytes      = 256 << 10
	flushInterval   = time.Second
	closePatience   = 2 * time.Second
)

// A Line describes one response.
type Line struct {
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
}

// A Log is safe for concurrent use. A nil one is off, and can only be closed and asked what it has dropped.
type Log struct {
	to     io.Writer
	logger *slog.Logger

	full, closing, closed chan struct{}
	dropped               atomic.Uint64

	waiting      striped.Set[[]queued]
	waitingBytes atomic.Int64
}

type queued struct {
	addedAt time.Time
	text    []byte
}

// New returns a log that writes to w from a goroutine of its own, or nil if w is.
func New(w io.Writer, logger *slog.Logger) *Log {
	if w == nil {
		return nil
	}
	l := &Log{
		to:      w,
		logger:  logger,
		waiting: striped.New[[]queued](),
		full:    make(chan struct{}, 1),
		closing: make(chan struct{}),
		closed:  make(chan struct{}),
	}
	go l.run()
	return l
}

// Add queues a line, or drops it if the writer has fallen too far behind.
func (l *Log) Add(line *Line) {
	text, _ := json.Marshal(line) // nothing in it can fail to encode
	if l.waitingBytes.Load() >= maxWaitingBytes {
		l.dropped.Add(1)
		return
	}
	stripe := l.waiting.LockAny()
	stripe.Value = append(stripe.Value, queued{time.Now(), text})
	stripe.Unlock()
	if waitingBytes := l.waitingBytes.Add(int64(len(text))); waitingBytes >= batchBytes {
		select {
		case l.full <- struct{}{}:
		default:
		}
	}
}

// Dropped counts the lines that found no room.
func (l *Log) Dropped() uint64 {
	if l == nil {
		return 0
	}
	return l.dropped.Load()
}

func (l *Log) run() {
	defer close(l.closed)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	var batch []byte
	for last, failing := false, false; !last; {
		select {
		case <-l.closing:
			last = true
		case <-l.full:
		case <-ticker.C:
		}
		batch = l.takeWaiting(batch[:0])
		if len(batch) == 0 {
			continue
		}
		_, err := l.to.Write(batch)
		if err != nil && !failing {
			l.logger.Error("cannot write the access log; serving goes on", "error", err)
		}
		failing = err != nil
	}
}

// takeWaiting appends the lines to text, in the order in which they were added.
func (l *Log) takeWaiting(text []byte) []byte {
	var lines []queued
	for i := range l.waiting {
		l.waiting[i].Lock() // all at once, so that no earlier line is left for later
	}
	for i := range l.waiting {
		stripe := &l.waiting[i]
		lines, stripe.Value = append(lines, stripe.Value...), nil
		stripe.Unlock()
	}
	slices.SortStableFunc(lines, func(a, b queued) int { return a.addedAt.Compare(b.addedAt) })
	for _, line := range lines {
		text = append(append(text, line.text...), '\n')
		l.waitingBytes.Add(-int64(len(line.text)))
	}
	return text
}

// Close writes what is waiting, unless the writer stays blocked.
func (l *Log) Close() {
	if l == nil {
		return
	}
	close(l.closing)
	select {
	case <-l.closed:
	case <-time.After(closePatience):
		l.logger.Warn("the access log is blocked, so its last lines are lost")
	}
}
