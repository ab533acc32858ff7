package origin

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// offeredTLS offers HTTP/2 only on the operator's word. It puts all fetches on one TCP connection, which every lost
// packet slows.
func (p *pool) offeredTLS() *tls.Config {
	if p.http2 != Always {
		return p.tls
	}
	config := p.tls.Clone()
	config.NextProtos = []string{"h2", "http/1.1"}
	return config
}

// A sharedConn is a conn as net/http gets it.
type sharedConn struct {
	net.Conn
	abort func()
}

func (c sharedConn) Close() error {
	c.abort()
	return nil
}

// share starts HTTP/2 on a new connection, and keeps that for other fetches too.
func (p *pool) share(ctx context.Context, c *conn) (*http.ClientConn, error) {
	_ = c.SetDeadline(time.Time{})
	c.wire.Begin(&backhaul.Transfer{}, 0) // to the link, it is one long exchange
	transport := &http.Transport{
		Protocols:              &http.Protocols{},
		DisableCompression:     true,
		IdleConnTimeout:        idleTimeout,
		MaxResponseHeaderBytes: maxHeaderBytes,
		HTTP2: &http.HTTP2Config{
			SendPingTimeout:  p.timeout / 3,
			PingTimeout:      p.timeout,
			WriteByteTimeout: p.timeout,
		},
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return sharedConn{c.Conn, c.abort}, nil
		},
	}
	transport.Protocols.SetUnencryptedHTTP2(true) // to net/http, for TLS lies beneath what it is given
	shared, err := transport.NewClientConn(ctx, "http", p.address)
	if err != nil {
		c.abort()
		return nil, err
	}
	_ = shared.Reserve() // if it fails, so will the request
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		shared.SetStateHook(closeIfIdle)
	} else {
		p.shared = append(p.shared, shared)
	}
	return shared, nil
}

func closeIfIdle(c *http.ClientConn) {
	if c.InFlight() == 0 {
		go c.Close()
	}
}

// reserveShared returns the oldest connection that has room for a request, or nil. The newer ones thus fall idle and
// end.
func (p *pool) reserveShared() *http.ClientConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shared = slices.DeleteFunc(p.shared, func(c *http.ClientConn) bool { return c.Err() != nil })
	for _, c := range p.shared {
		if c.Reserve() == nil {
			return c
		}
	}
	return nil
}

func (p *pool) roundTripShared(ctx context.Context, c *http.ClientConn, request *http.Request) (*http.Response, error) {
	b := &sharedBody{timeout: p.timeoutFor(ctx)}
	b.ctx, b.cancel = context.WithCancelCause(ctx)
	b.watchdog = time.AfterFunc(b.timeout, func() { b.cancel(ErrTimeout) })
	response, err := c.RoundTrip(request.WithContext(b.ctx))
	b.watchdog.Stop()
	if err != nil {
		defer b.cancel(nil)
		return nil, b.explain(err)
	}
	b.ReadCloser, response.Body = response.Body, b
	return response, nil
}

// A sharedBody gives each wait for the origin its own timeout.
type sharedBody struct {
	io.ReadCloser
	ctx      context.Context
	cancel   context.CancelCauseFunc
	watchdog *time.Timer
	timeout  time.Duration
}

func (b *sharedBody) Read(p []byte) (int, error) {
	b.watchdog.Reset(b.timeout)
	n, err := b.ReadCloser.Read(p)
	b.watchdog.Stop()
	return n, b.explain(err)
}

func (b *sharedBody) explain(err error) error {
	if err != nil && err != io.EOF && b.ctx.Err() != nil { //nolint:errorlint // a wrapped EOF is a failure
		return context.Cause(b.ctx)
	}
	return err
}

func (b *sharedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
