package origin

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nearhit/nearhit/internal/backhaul"
)

const (
	connectTimeout = 5 * time.Second
	idleTimeout    = time.Minute
	// maxConns bounds the requests to one origin that are under way in HTTP/1.1, and the connections that are kept for
	// it.
	maxConns = 1024
	// maxLongConns bounds the unhurried requests besides those.
	maxLongConns = 8192
)

var errNoConnection = errors.New("no connection")

// A pool makes the connections to one origin, and keeps those that are idle.
type pool struct {
	address   string      // host:port
	tls       *tls.Config // nil for plain HTTP
	timeout   time.Duration
	proxy     *url.URL // or nil
	http2     string
	link      *backhaul.Link
	path      *backhaul.Path
	slots     chan struct{} // holds one for each request that is under way
	longSlots chan struct{} // the same for the unhurried ones
	relay     *http.Transport
	connect   func(ctx context.Context, network, address string) (net.Conn, error) // nil for TCP

	mu     sync.Mutex
	idle   []*conn            // the last used is last
	shared []*http.ClientConn // of HTTP/2
	closed bool
}

// roundTrip sends a request. If the origin closed an idle connection just as it was taken, it gets a new one.
func (p *pool) roundTrip(
	ctx context.Context, request *http.Request, t *backhaul.Transfer, expectedBytes int64,
) (*http.Response, error) {
	if shared := p.reserveShared(); shared != nil {
		response, err := p.roundTripShared(ctx, shared, request)
		if err == nil || errors.Is(err, ErrTimeout) || ctx.Err() != nil {
			return response, err
		}
	}
	for mayReuse := true; ; mayReuse = false {
		c, reused, err := p.acquire(ctx, mayReuse, expectedBytes)
		if err != nil {
			return nil, err
		}
		if c.speaksHTTP2 {
			<-p.slotsFor(ctx)
			shared, err := p.share(ctx, c)
			if err != nil {
				return nil, err
			}
			return p.roundTripShared(ctx, shared, request)
		}
		response, err := c.roundTrip(ctx, request, t, expectedBytes)
		if !reused || !errors.Is(err, errHungUp) {
			return response, err
		}
	}
}

// acquire takes a slot, and returns a connection for it. The end of the exchange frees the slot.
func (p *pool) acquire(ctx context.Context, mayReuse bool, expectedBytes int64) (c *conn, reused bool, err error) {
	if err := p.awaitSlot(ctx); err != nil {
		return nil, false, err
	}
	if mayReuse {
		c = p.take(expectedBytes)
	}
	if c != nil {
		return c, true, nil
	}
	if c, err = p.dial(ctx, p.offeredTLS()); err != nil {
		<-p.slotsFor(ctx)
		return nil, false, fmt.Errorf("%w: %w", errNoConnection, err)
	}
	return c, false, nil
}

func (p *pool) slotsFor(ctx context.Context) chan struct{} {
	if isUnhurried(ctx) {
		return p.longSlots
	}
	return p.slots
}

func (p *pool) awaitSlot(ctx context.Context) error {
	select {
	case p.slotsFor(ctx) <- struct{}{}: // this spares the usual request a timer
		return nil
	default:
	}
	select {
	case p.slotsFor(ctx) <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(p.timeout):
		return fmt.Errorf("%w: all %d connections to it are in use", ErrTimeout, maxConns)
	}
}

func (p *pool) dialTCP(ctx context.Context) (*backhaul.Conn, error) {
	address := p.address
	if p.proxy != nil {
		address = net.JoinHostPort(p.proxy.Hostname(), cmp.Or(p.proxy.Port(), "80"))
	}
	connect := p.connect
	if connect == nil {
		connect = (&net.Dialer{Timeout: min(p.timeout, connectTimeout)}).DialContext
	}
	dialedAt := time.Now()
	tcp, err := connect(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	wire := p.path.Adopt(tcp, time.Since(dialedAt))
	if p.proxy != nil && p.tls != nil {
		if err := p.tunnel(ctx, wire); err != nil {
			_ = wire.Close()
			return nil, err
		}
	}
	return wire, nil
}

func (p *pool) dial(ctx context.Context, offered *tls.Config) (*conn, error) {
	wire, err := p.dialTCP(ctx)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: wire, wire: wire, pool: p}
	c.reader = bufio.NewReaderSize(c, readBufferBytes)
	if p.tls != nil {
		secure := tls.Client(wire, offered)
		_ = wire.SetDeadline(time.Now().Add(p.timeout))
		if err := secure.HandshakeContext(ctx); err != nil {
			c.abort()
			return nil, err
		}
		c.Conn = secure
		c.speaksHTTP2 = secure.ConnectionState().NegotiatedProtocol == "h2"
	}
	return c, nil
}

// choose returns the index of the idle connection to use. It needs the lock, and at least one.
//
// That is the one that was used last, so that the others can expire. Where round trips are long, a large response gets
// the one on which the origin's window is widest, and a small one leaves that free.
func (p *pool) choose(expectedBytes int64) int {
	const considered = 16
	best := len(p.idle) - 1
	if !p.link.Estimate().IsFar() {
		return best
	}
	for i := best - 1; i >= max(0, len(p.idle)-considered); i-- {
		order := cmp.Compare(p.idle[i].wire.SendWindowBytes(), p.idle[best].wire.SendWindowBytes())
		if (expectedBytes > 0 && order > 0) || (expectedBytes == 0 && order < 0) {
			best = i
		}
	}
	return best
}

// take returns an idle connection, or nil.
func (p *pool) take(expectedBytes int64) *conn {
	for {
		p.mu.Lock()
		if len(p.idle) == 0 {
			p.mu.Unlock()
			return nil
		}
		i := p.choose(expectedBytes)
		c := p.idle[i]
		p.idle = slices.Delete(p.idle, i, i+1)
		p.mu.Unlock()
		c.idleTimer.Stop()
		if c.isQuiet() {
			return c
		}
		c.abort()
	}
}

// isQuiet reports whether the origin has neither closed the connection nor sent anything
// past its last response, which would be taken for the answer to the next request.
func (c *conn) isQuiet() (quiet bool) {
	var one [1]byte
	if c.pool.tls != nil { // with a deadline in the past, a read gives only what TLS has buffered
		_ = c.SetDeadline(time.Unix(1, 0))
		if _, err := c.Conn.Read(one[:]); !errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
	}
	socket, ok := c.wire.Conn.(syscall.Conn)
	if !ok {
		return false
	}
	if raw, err := socket.SyscallConn(); err == nil && c.reader.Buffered() == 0 {
		_ = raw.Control(func(fd uintptr) {
			_, err := unix.Read(int(fd), one[:])
			quiet = errors.Is(err, unix.EAGAIN)
		})
	}
	return quiet
}

func (p *pool) put(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) == maxConns {
		c.abort()
		return
	}
	p.idle = append(p.idle, c)
	if c.idleTimer == nil {
		c.idleTimer = time.AfterFunc(idleTimeout, func() { p.expire(c) })
	} else {
		c.idleTimer.Reset(idleTimeout)
	}
}

// expire closes c unless it is in use.
func (p *pool) expire(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.idle, c); i >= 0 {
		p.idle = slices.Delete(p.idle, i, i+1)
		c.abort()
	}
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.idle {
		c.abort()
	}
	for _, c := range p.shared {
		c.SetStateHook(closeIfIdle)
		closeIfIdle(c)
	}
	p.relay.CloseIdleConnections()
	p.idle = nil
	p.shared = nil
	p.closed = true
}
