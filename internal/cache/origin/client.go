package origin

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/net/idna"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// ErrTimeout is returned when an origin sends nothing for the client's timeout.
var ErrTimeout = errors.New("the origin stopped sending")

// A Client fetches from the origins. It is safe for concurrent use.
//
// In HTTP/1.1, net/http writes and parses the messages, and reports a body that ends early. Its Transport is not used.
// That may take bytes that follow one response for the next, and hides the names in a Connection field that says close.
type Client struct {
	*Routes
	// Link drives all of its connections.
	Link *backhaul.Link

	reach atomic.Pointer[checkedOptions]
	// pieceBytes is the memory that ranges hold until it is their turn.
	pieceBytes    atomic.Int64
	maxPieceBytes int64
	// retired are the routes before the last Adopt, for requests that were routed by them.
	retired atomic.Pointer[table]
}

// checkedOptions is one version of the options, checked.
type checkedOptions struct {
	Options
	proxy     *url.URL // or nil
	redirects redirects
}

// NewClient returns a client, which takes over the routes. It makes no connection yet.
func NewClient(routes *Routes, options Options) (c *Client, err error) {
	const usualPieceBytes = 64 << 20
	c = &Client{Routes: routes, Link: backhaul.NewLink(), maxPieceBytes: memory.Scaled(usualPieceBytes)}
	r := &checkedOptions{Options: options}
	if !slices.Contains([]string{"", Auto, Always, Never}, options.HTTP2) {
		return nil, fmt.Errorf("--origin-http2 is %.40q; use auto, on or off", options.HTTP2)
	}
	for _, setting := range options.Hosts {
		err = cmp.Or(err, routes.setHost(setting))
	}
	for _, setting := range options.Headers {
		err = cmp.Or(err, routes.addHeader(setting))
	}
	if err == nil {
		r.proxy, err = parseProxy(options.Proxy)
	}
	if err == nil {
		r.redirects, err = newRedirects(options.RedirectHosts)
	}
	if err != nil {
		return nil, err
	}
	c.retired.Store(&table{})
	c.use(routes.all(), r)
	return c, nil
}

func (c *Client) use(routes table, r *checkedOptions) {
	c.reach.Store(r)
	c.Link.SetLimits(r.CapacityMbps, r.MaxMbps)
	for s := range routes.servers() {
		s.pool = c.newPool(s.base, s.host)
	}
	c.table.Store(&routes)
}

// Adopt takes over the routes and options of a client that has not been used. Fetches in progress go on.
func (c *Client) Adopt(other *Client) {
	old, oldReach := c.all(), c.reach.Load()
	c.retired.Store(&old)
	for s := range other.all().servers() {
		for before := range old.servers() {
			if before.base == s.base {
				s.health.takeOver(&before.health)
			}
		}
	}
	c.use(other.all(), other.reach.Load())
	closePools(old, oldReach)
}

func (t table) servers() iter.Seq[*server] {
	return func(yield func(*server) bool) {
		for _, route := range t {
			for _, s := range route.servers {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// newPool takes a URL that is known to be sound. If that names an address, a certificate is checked against sentHost,
// if there is one.
func (c *Client) newPool(site, sentHost string) *pool {
	u, _ := url.Parse(site)
	host := u.Hostname()
	if ascii, err := idna.Lookup.ToASCII(host); err == nil {
		host = ascii
	}
	r := c.reach.Load()
	p := &pool{
		timeout: r.Timeout,
		proxy:   r.proxy,
		http2:   r.HTTP2,
		connect: r.Dial,
		slots:   make(chan struct{}, maxConns),
	}
	port := "80"
	if u.Scheme == "https" {
		name := host
		if net.ParseIP(host) != nil && sentHost != "" {
			name = hostName(sentHost)
		}
		p.tls = &tls.Config{
			ServerName:         name,
			RootCAs:            r.Roots,
			MinVersion:         tls.VersionTLS12,
			ClientSessionCache: tls.NewLRUClientSessionCache(1),
		}
		port = "443"
	}
	p.address = net.JoinHostPort(host, cmp.Or(u.Port(), port))
	p.longSlots, p.relay = make(chan struct{}, maxLongConns), p.newRelay()
	p.link, p.path = c.Link, c.Link.Path(p.address)
	return p
}

// Close closes the idle connections, and the others as their exchanges end.
func (c *Client) Close() { closePools(c.all(), c.reach.Load()) }

func closePools(routes table, r *checkedOptions) {
	for s := range routes.servers() {
		s.pool.close()
	}
	for _, site := range r.redirects.pools.Keys() {
		r.redirects.pools.Remove(site)
	}
}

// A request is what an origin is asked.
type request struct {
	method string
	rest   string // of the URL, after the origin's base
	header httpcache.Header
	upload *Upload // nil unless it is relayed

	transfer      *backhaul.Transfer
	expectedBytes int64 // of the response; 0 if unknown
}

// Do sends a GET or a HEAD for an address, as for a viewer who waits for it. One that gets no answer, or a
// server error, goes on to the route's next origin.
func (c *Client) Do(ctx context.Context, method, address string, header httpcache.Header) (*http.Response, error) {
	return c.do(ctx, address, &request{method: method, header: header, transfer: &backhaul.Transfer{}})
}

// Get is Do for a GET, whose share of the link follows the transfer's need.
//
// If expectedBytes is above 0, the object may be fetched as several ranges, which the response hides. The origin must
// then have all of the object already, and the header may have no condition, and no Range but one with two ends.
func (c *Client) Get(
	ctx context.Context, address string, header httpcache.Header, t *backhaul.Transfer, expectedBytes int64,
) (*http.Response, error) {
	return c.do(ctx, address, &request{
		method:        http.MethodGet,
		header:        header,
		transfer:      t,
		expectedBytes: expectedBytes,
	})
}

func (c *Client) do(ctx context.Context, address string, r *request) (*http.Response, error) {
	route, rest := c.locate(address)
	if route == nil {
		route, rest = c.retired.Load().locate(address)
	}
	if route == nil {
		return nil, ErrNoRoute
	}
	if strings.Count(route.servers[0].base, "/") > len("///") && climbs(rest) {
		return nil, ErrDotSegment
	}
	r.rest = rest
	for servers := route.inOrder(); ; servers = servers[1:] {
		response, err := c.sendInRanges(ctx, servers[0], r)
		if ctx.Err() != nil {
			return response, err
		}
		if err == nil && !IsFailure(response.StatusCode) {
			servers[0].health.noteAnswer(rest, response.StatusCode)
			return response, nil
		}
		servers[0].health.noteFailure(rest, err)
		if len(servers) == 1 || !r.mayRepeat() {
			return response, err
		}
		if err == nil {
			_ = response.Body.Close()
		}
	}
}

func (r *request) mayRepeat() bool {
	isSafe := r.method == http.MethodGet || r.method == http.MethodHead || r.method == http.MethodOptions
	return isSafe && (r.upload == nil || r.upload.SizeBytes == 0)
}

func (c *Client) send(ctx context.Context, to *server, via *pool, target string, r *request) (*http.Response, error) {
	site, path, query := manifest.SplitURL(target)
	request, err := http.NewRequestWithContext(ctx, r.method, site, nil)
	if err != nil {
		return nil, err
	}
	setTarget(request.URL, path, query)
	request.Host = cmp.Or(to.host, request.Host)
	for _, f := range r.header {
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
	var response *http.Response
	if r.upload != nil {
		response, err = via.relayRoundTrip(request, r.upload)
	} else {
		response, err = via.roundTrip(ctx, request, r.transfer, r.expectedBytes)
	}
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
	u.RawQuery = strings.TrimPrefix(query, "?")
	u.ForceQuery = query == "?"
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
	for s := range c.all().servers() {
		conn, err := s.pool.dialTCP(ctx) // this also times the link while it is likely to be idle
		if err != nil {
			s.health.noteFailure("", errNoConnection)
			failures = append(failures, fmt.Errorf("origin %s: %w", s.base, err))
			continue
		}
		_ = conn.Close()
	}
	return failures
}
