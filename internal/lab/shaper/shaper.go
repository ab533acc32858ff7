// Package shaper slows loopback traffic to the rate of a real link.
package shaper

import (
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"
)

// chunkBytes is the unit in which flows take turns.
const chunkBytes = 4 << 10

// A Link carries the flows that share it in turns, which is max-min fair. It is safe for concurrent use.
type Link struct {
	// Transfer returns how long the link takes for so many bytes from a moment on.
	Transfer func(from time.Time, sizeBytes int) time.Duration

	mu     sync.Mutex
	freeAt time.Time
}

// ConstantLink returns a link of one rate. 0 is unlimited.
func ConstantLink(mbps float64) *Link {
	return &Link{Transfer: func(_ time.Time, sizeBytes int) time.Duration { return TimeAt(mbps, sizeBytes) }}
}

// TimeAt returns how long so many bytes take at a rate, of which 0 is unlimited.
func TimeAt(mbps float64, sizeBytes int) time.Duration {
	if mbps == 0 {
		return 0
	}
	return time.Duration(float64(sizeBytes) * 8 / mbps * float64(time.Microsecond))
}

// Carry waits until so many more bytes have crossed the link.
func (l *Link) Carry(ctx context.Context, sizeBytes int) error {
	// A link may catch up by this much, so that sleeping too long does not slow it.
	const slack = 10 * time.Millisecond
	l.mu.Lock()
	if earliest := time.Now().Add(-slack); l.freeAt.Before(earliest) {
		l.freeAt = earliest
	}
	l.freeAt = l.freeAt.Add(l.Transfer(l.freeAt, sizeBytes))
	wait := time.Until(l.freeAt)
	l.mu.Unlock()
	return Sleep(ctx, wait)
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Copy copies src to dst at the link's pace.
func (l *Link) Copy(ctx context.Context, dst io.Writer, src io.Reader) (total int64, err error) {
	chunk := make([]byte, chunkBytes)
	for err == nil {
		var n int
		n, err = src.Read(chunk)
		if n == 0 {
			continue
		}
		if err := l.Carry(ctx, n); err != nil {
			return total, err
		}
		if _, err := dst.Write(chunk[:n]); err != nil {
			return total, err
		}
		total += int64(n)
	}
	if err == io.EOF {
		return total, nil
	}
	return total, err
}

// Handler puts a server behind the link and a delay. carried, if set, is told of the bytes as they cross.
func (l *Link) Handler(next http.Handler, delay time.Duration, carried func(sizeBytes int)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if Sleep(r.Context(), delay) == nil {
			next.ServeHTTP(&pacedResponse{w, func(sizeBytes int) error {
				err := l.Carry(r.Context(), sizeBytes)
				if carried != nil {
					carried(sizeBytes)
				}
				return err
			}}, r)
		}
	})
}

type pacedResponse struct {
	http.ResponseWriter
	carry func(sizeBytes int) error
}

func (w *pacedResponse) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		chunk := p[n:min(len(p), n+chunkBytes)]
		err = w.carry(len(chunk))
		if err == nil {
			_, err = w.ResponseWriter.Write(chunk)
			n += len(chunk)
			_ = http.NewResponseController(w.ResponseWriter).Flush() // the next write would fail too
		}
	}
	return n, err
}

// NarrowDialer makes connections with a small window and Ethernet's segment size. On
// those, reading slowly delays the acknowledgements, as a slow link would.
func NarrowDialer() *net.Dialer {
	const windowBytes, segmentBytes = 4 << 10, 1400
	return &net.Dialer{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) {
			// Where these fail, the sender only sees less of the link.
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, windowBytes)
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, segmentBytes)
		})
	}}
}
