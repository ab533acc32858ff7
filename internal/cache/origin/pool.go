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
)

const (
	connectTimeout = 5 * time.Second
	idleTimeout    = time.Minute
	maxIdleConns   = 1024
)

var errNoConnection = errors.New("no connection")

// A pool makes the connections to one origin, and keeps those that are idle.
type pool struct {
	address  string      // host:port
	tls      *tls.Config // nil for plain HTTP
	timeout  time.Duration
	proxy    *url.URL // or nil
	http2    string
	throttle *throttle
	connect  func(ctx context.Context, network, address string) (net.Conn, error) // nil for TCP

	mu     sync.Mutex
	idle   []*conn            // the last used is last
	shared []*http.ClientConn // of HTTP/2
	closed bool
}

// roundTrip sends a request. If the origin closed an idle connection just as it was taken, one that may be repeated gets a new one.
func (p *pool) roundTrip(ctx context.Context, request *http.Request) (*http.Response, error) {
	if shared := p.reserveShared(); shared != nil {
		if response, err := p.roundTripShared(ctx, shared, request); err == nil || errors.Is(err, ErrTimeout) || ctx.Err() != nil || !mayRepeat(request.Method) {
			return response, err
		}
	} else if c := p.take(); c != nil {
		if response, err := c.roundTrip(ctx, request); !errors.Is(err, errHungUp) || !mayRepeat(request.Method) {
			return response, err
		}
	}
	c, err := p.dial(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoConnection, err)
	}
	if !c.speaksHTTP2 {
		return c.roundTrip(ctx, request)
	}
	shared, err := p.share(ctx, c)
	if err != nil {
		return nil, err
	}
	return p.roundTripShared(ctx, shared, request)
}

func (p *pool) dialTCP(ctx context.Context) (net.Conn, error) {
	address := p.address
	if p.proxy != nil {
		address = net.JoinHostPort(p.proxy.Hostname(), cmp.Or(p.proxy.Port(), "80"))
	}
	connect := p.connect
	if connect == nil {
		connect = (&net.Dialer{Timeout: min(p.timeout, connectTimeout)}).DialContext
	}
	tcp, err := connect(ctx, "tcp", address)
	if err == nil && p.proxy != nil && p.tls != nil {
		if err = p.tunnel(ctx, tcp); err != nil {
			_ = tcp.Close()
		}
	}
	return tcp, err
}

func (p *pool) dial(ctx context.Context) (*conn, error) {
	tcp, err := p.dialTCP(ctx)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: tcp, tcp: tcp, pool: p}
	open, shut := context.WithCancel(context.Background())
	c.shut = shut
	c.reader = bufio.NewReaderSize(c, readBufferBytes)
	if p.tls != nil {
		secure := tls.Client(tcp, p.offeredTLS())
		_ = tcp.SetDeadline(time.Now().Add(p.timeout))
		if err := secure.HandshakeContext(ctx); err != nil {
			c.abort()
			return nil, err
		}
		c.Conn, c.speaksHTTP2 = secure, secure.ConnectionState().NegotiatedProtocol == "h2"
	}
	c.throttled = throttledConn{c.Conn, p.throttle, open}
	return c, nil
}

// take returns an idle connection, or nil.
func (p *pool) take() *conn {
	for {
		p.mu.Lock()
		last := len(p.idle) - 1
		if last < 0 {
			p.mu.Unlock()
			return nil
		}
		c := p.idle[last]
		p.idle = slices.Delete(p.idle, last, last+1)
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
	socket, ok := c.tcp.(syscall.Conn)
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
	if p.closed || len(p.idle) == maxIdleConns {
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
	p.idle, p.shared, p.closed = nil, nil, true
}
