package origin

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/idna"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// ErrTimeout is returned when an origin sends nothing for the client's timeout.
var ErrTimeout = errors.New("the origin stopped sending")

// A Client fetches from the origins by HTTP/1.1.
//
// net/http writes and parses the messages, and reports a body that ends early. Its
// Transport is not used, for that hands each exchange between three goroutines.
type Client struct {
	*Routes
	options   Options
	proxy     *url.URL // or nil
	pools     map[*server]*pool
	redirects redirects
}

// NewClient returns a client, which takes over the routes. It makes no connection yet.
func NewClient(routes *Routes, options Options) (c *Client, err error) {
	c = &Client{Routes: routes, options: options, pools: map[*server]*pool{}}
	for _, setting := range options.Hosts {
		err = cmp.Or(err, routes.setHost(setting))
	}
	for _, setting := range options.Headers {
		err = cmp.Or(err, routes.addHeader(setting))
	}
	if err == nil {
		c.proxy, err = parseProxy(options.Proxy)
	}
	if err == nil {
		c.redirects, err = newRedirects(options.RedirectHosts)
	}
	if err != nil {
		return nil, err
	}
	for _, route := range routes.routes {
		for _, s := range route.servers {
			c.pools[s] = c.newPool(s.base, s.host)
		}
	}
	return c, nil
}

// newPool takes a URL that is known to be sound. If that names an address, a certificate is checked against sentHost, if there is one.
func (c *Client) newPool(site, sentHost string) *pool {
	u, _ := url.Parse(site)
	host := u.Hostname()
	if ascii, err := idna.Lookup.ToASCII(host); err == nil {
		host = ascii
	}
	p, port := &pool{timeout: c.options.Timeout, proxy: c.proxy}, "80"
	if u.Scheme == "https" {
		name := host
		if net.ParseIP(host) != nil && sentHost != "" {
			name = hostName(sentHost)
		}
		p.tls, port = &tls.Config{ServerName: name, RootCAs: c.options.Roots, MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(1)}, "443"
	}
	p.address = net.JoinHostPort(host, cmp.Or(u.Port(), port))
	return p
}

// Close closes the idle connections, and the others as their exchanges end.
func (c *Client) Close() {
	for _, p := range c.pools {
		p.close()
	}
	for _, site := range c.redirects.pools.Keys() {
		c.redirects.pools.Remove(site)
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
		response, err := c.sendFollowing(ctx, servers[0], method, rest, header, body)
		if ctx.Err() != nil {
			return response, err
		}
		if err == nil && !IsFailure(response.StatusCode) {
			servers[0].health.noteSuccess()
			return response, nil
		}
		servers[0].health.noteFailure(rest, err)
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

func (c *Client) send(ctx context.Context, to *server, via *pool, method, target string, header httpcache.Header, body []byte) (*http.Response, error) {
	site, path, query := manifest.SplitURL(target)
	request, err := http.NewRequestWithContext(ctx, method, site, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	setTarget(request.URL, path, query)
	request.Host = cmp.Or(to.host, request.Host)
	for _, f := range header {
		request.Header[f.Name] = append(request.Header[f.Name], f.Value)
	}
	for _, f := range to.header { // the operator's fields take the place of the viewer's
		request.Header[f.Name] = []string{to.header.Get(f.Name)}
	}
	if _, ok := request.Header["User-Agent"]; !ok {
		request.Header["User-Agent"] = []string{""} // or net/http would send its own
	}
	if to.user != nil {
		request.Header.Set("Authorization", basicCredentials(to.user))
	}
	if via.proxy != nil && via.tls == nil {
		request.URL.Opaque = "//" + request.URL.Host + path // the absolute form
		via.authorize(request.Header)
	}
	text := bytes.NewBuffer(make([]byte, 0, 512+len(body)))
	if err := request.Write(text); err != nil {
		return nil, err
	}
	response, err := via.roundTrip(ctx, request, text.Bytes())
	if err != nil {
		return nil, fmt.Errorf("origin %s: %w", site, err)
	}
	return response, nil
}

func basicCredentials(user *url.Userinfo) string {
	password, _ := user.Password()
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password))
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
	u.Path, _ = url.PathUnescape(path)
	if u.EscapedPath() != path {
		u.Opaque = "//" + u.Host + path // the absolute form
	}
}

// Unreachable tries to connect to every origin, and returns why those failed that did.
func (c *Client) Unreachable(ctx context.Context) (failures []error) {
	for s, p := range c.pools {
		conn, err := p.dialTCP(ctx)
		if err != nil {
			failures = append(failures, fmt.Errorf("origin %s: %w", s.base, err))
			continue
		}
		_ = conn.Close()
	}
	return failures
}
