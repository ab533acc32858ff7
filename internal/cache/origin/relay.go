package origin

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// This file passes on what is no fetch of an object: uploads, WebSockets and streams of events.

// UnhurriedTimeout is how long an origin may be silent when a request is not for video, as in a long poll.
const UnhurriedTimeout = 10 * time.Minute

type (
	unhurriedKey struct{}
	upgradeKey   struct{} // marks a request that needs HTTP/1.1
)

// Unhurried returns a context whose requests have UnhurriedTimeout, and take no connection that video could need.
func Unhurried(ctx context.Context) context.Context {
	return context.WithValue(ctx, unhurriedKey{}, true)
}

func isUnhurried(ctx context.Context) bool { return ctx.Value(unhurriedKey{}) != nil }

func (p *pool) timeoutFor(ctx context.Context) time.Duration {
	if isUnhurried(ctx) {
		return max(p.timeout, UnhurriedTimeout)
	}
	return p.timeout
}

// An Upload is a request's body. The zero value is none.
type Upload struct {
	io.Reader
	SizeBytes int64 // −1 if unknown
}

// Relay sends a request once, with its body as a stream, and waits for as long as ctx lasts.
// After a 101, the response's body can be written to as well.
func (c *Client) Relay(
	ctx context.Context, method, address string, header httpcache.Header, body Upload,
) (*http.Response, error) {
	return c.do(ctx, address, &request{method: method, header: header, upload: &body})
}

// newRelay returns a transport that makes its connections as the pool does.
func (p *pool) newRelay() *http.Transport {
	const mostIdle = 64
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		offered := p.tls
		if offered != nil && ctx.Value(upgradeKey{}) == nil {
			offered = p.offeredTLS()
		}
		c, err := p.dial(ctx, offered)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", errNoConnection, err)
		}
		c.wire.Unclamp()
		return c.Conn, c.SetDeadline(time.Time{})
	}
	return &http.Transport{
		DialContext: dial, DialTLSContext: dial, DisableCompression: true, MaxResponseHeaderBytes: maxHeaderBytes,
		MaxIdleConnsPerHost: mostIdle, IdleConnTimeout: idleTimeout, ForceAttemptHTTP2: true,
	}
}

func (p *pool) relayRoundTrip(request *http.Request, body *Upload) (*http.Response, error) {
	if body.SizeBytes != 0 {
		request.Body = io.NopCloser(body)
		request.ContentLength = body.SizeBytes
	}
	if request.Header.Get("Upgrade") != "" {
		request = request.WithContext(context.WithValue(request.Context(), upgradeKey{}, true))
	}
	return p.relay.RoundTrip(request)
}
