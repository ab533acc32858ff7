package origin

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/idna"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// An origin that failed is tried last for this long.
const downTime = 10 * time.Second

// ErrTimeout is returned when an origin sends nothing for the client's timeout.
var ErrTimeout = errors.New("the origin stopped sending")

// A Client fetches from the origins by HTTP/1.1. It follows no redirect and uses no proxy.
//
// net/http writes and parses the messages, and reports a body that ends early. Its
// Transport is not used, for that hands each exchange between three goroutines.
type Client struct {
	*Routes
	pools map[string]*pool // by base
}

// NewClient returns a client that waits for at most timeout for a response, and
// then for each part of its body. roots may be nil for the system's.
func NewClient(routes *Routes, timeout time.Duration, roots *x509.CertPool) *Client {
	c := &Client{Routes: routes, pools: map[string]*pool{}}
	for _, base := range routes.Bases() {
		u, _ := url.Parse(base) // ParseRoutes made it
		host := u.Hostname()
		if ascii, err := idna.Lookup.ToASCII(host); err == nil {
			host = ascii
		}
		p, port := &pool{timeout: timeout}, "80"
		if u.Scheme == "https" {
			p.tls, port = &tls.Config{ServerName: host, RootCAs: roots, MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(1)}, "443"
		}
		p.address, c.pools[base] = net.JoinHostPort(host, cmp.Or(u.Port(), port)), p
	}
	return c
}

// Close closes the idle connections, and the others as their exchanges end.
func (c *Client) Close() {
	for _, p := range c.pools {
		p.close()
	}
}

// Do sends a request for an address. A GET, HEAD or OPTIONS that gets no answer, or a
// server error, goes on to the route's next origin.
func (c *Client) Do(ctx context.Context, method, address string, header httpcache.Header, body []byte) (*http.Response, error) {
	route, rest := c.locate(address)
	if route == nil {
		return nil, ErrNoRoute
	}
	if strings.Count(route.servers[0].base, "/") > len("///") && climbs(rest) {
		return nil, ErrDotSegment
	}
	servers := route.inOrder()
	for ; ; servers = servers[1:] {
		response, err := c.send(ctx, servers[0], method, rest, header, body)
		if err == nil {
			servers[0].silent.Store(false)
		}
		if (err == nil && !IsFailure(response.StatusCode)) || ctx.Err() != nil {
			return response, err
		}
		servers[0].downUntilNS.Store(time.Now().Add(downTime).UnixNano())
		servers[0].silent.Store(err != nil)
		if len(servers) == 1 || !mayRepeat(method) {
			return response, err
		}
		if err == nil {
			_ = response.Body.Close()
		}
	}
}

func mayRepeat(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
}

// Down reports whether every origin of an address has lately failed to answer at all.
func (c *Client) Down(address string) bool {
	route, _ := c.locate(address)
	return route != nil && !slices.ContainsFunc(route.servers, func(s *server) bool {
		return !s.silent.Load() || s.downUntilNS.Load() < time.Now().UnixNano()
	})
}

// IsFailure reports whether a status counts as the origin being down (RFC 5861, section 4).
func IsFailure(status int) bool { return status == 500 || (status >= 502 && status <= 504) }

func (r *route) inOrder() []*server {
	var up, down []*server
	for _, s := range r.servers {
		if s.downUntilNS.Load() > time.Now().UnixNano() {
			down = append(down, s)
		} else {
			up = append(up, s)
		}
	}
	return slices.Concat(up, down)
}

func (c *Client) send(ctx context.Context, to *server, method, rest string, header httpcache.Header, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, to.base, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	site, path, query := manifest.SplitURL(to.base + rest)
	setTarget(request.URL, path, query)
	for _, f := range header {
		request.Header[f.Name] = append(request.Header[f.Name], f.Value)
	}
	if _, ok := request.Header["User-Agent"]; !ok {
		request.Header["User-Agent"] = []string{""} // or net/http would send its own
	}
	if to.user != nil {
		password, _ := to.user.Password()
		request.SetBasicAuth(to.user.Username(), password)
	}
	text := bytes.NewBuffer(make([]byte, 0, 512+len(body)))
	if err := request.Write(text); err != nil {
		return nil, err
	}
	response, err := c.pools[to.base].roundTrip(ctx, request, text.Bytes())
	if err != nil {
		return nil, fmt.Errorf("origin %s: %w", site, err)
	}
	return response, nil
}

// setTarget makes net/http send path and query byte for byte.
func setTarget(u *url.URL, path, query string) {
	u.RawQuery, u.ForceQuery = strings.TrimPrefix(query, "?"), query == "?"
	if !strings.HasPrefix(path, "//") {
		u.Opaque = path
		return
	}
	// An opaque part with two slashes would be sent as an authority.
	u.RawPath = path
	if u.Path, _ = url.PathUnescape(path); u.EscapedPath() != path {
		u.Opaque = "//" + u.Host + path // the absolute form
	}
}

// Unreachable tries to connect to every origin, and returns why those failed that did.
func (c *Client) Unreachable(ctx context.Context) (failures []error) {
	for _, base := range c.Bases() {
		conn, err := c.pools[base].dialTCP(ctx)
		if err != nil {
			failures = append(failures, fmt.Errorf("origin %s: %w", base, err))
			continue
		}
		_ = conn.Close()
	}
	return failures
}
