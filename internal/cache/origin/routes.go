// Package origin maps viewers' requests to the configured origins, and is the
// edge's only way out: it connects to those origins, to the hosts and the proxy that
// the operator has listed, and to nothing else.
//
// An object's address is its URL at the first origin of its route.
package origin

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/cache/httpcache"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

var (
	// ErrNoRoute is returned for a request or address that belongs to no configured origin.
	ErrNoRoute = errors.New("no origin is configured for this host and path")
	// ErrDotSegment is returned for a path that could climb out of its route.
	ErrDotSegment = errors.New(`the path has a ".." segment`)
)

type route struct {
	host    string // empty for any
	prefix  string // ends in /
	servers []*server
}

type server struct {
	base string // ends in /, and stands for the route's prefix
	// aliases are other bases by which the origin may name itself: with the other scheme, or with the host that it is
	// sent.
	aliases []string
	user    *url.Userinfo
	host    string // to send in place of the base's; may be empty
	header  httpcache.Header
	pool    *pool
	health  health
	ranges  rangeSupport
}

func (s *server) addAliases(site string) {
	_, path, _ := manifest.SplitURL(s.base)
	_, authority, _ := strings.Cut(site, "://")
	s.aliases = append(s.aliases, normalSite("http://"+authority)+path, normalSite("https://"+authority)+path)
}

// Routes are the configured origins. They are safe for concurrent use.
type Routes struct{ table atomic.Pointer[table] }

// A table is one version of the routes, the most specific first.
type table []*route

func (r *Routes) all() table { return *r.table.Load() }

// ParseRoutes reads specifications of the form [HOST][/PREFIX]=URL, or just URL.
// Several URLs for one route, in one specification with commas or in several,
// are tried in order. As in nginx, a URL's path replaces the prefix if it has one.
func ParseRoutes(specs []string) (*Routes, error) {
	var routes table
	for _, spec := range specs {
		match, urls, ok := strings.Cut(spec, "=")
		if !ok || strings.Contains(match, "://") {
			match, urls = "", spec
		}
		host, prefix, _ := strings.Cut(strings.TrimSpace(match), "/")
		host, prefix = strings.ToLower(host), strings.TrimSuffix("/"+manifest.EscapeTyped(prefix), "/")+"/"
		i := slices.IndexFunc(routes, func(r *route) bool { return r.host == host && r.prefix == prefix })
		if i < 0 {
			i = len(routes)
			routes = append(routes, &route{host: host, prefix: prefix})
		}
		for text := range strings.SplitSeq(urls, ",") {
			u, err := url.Parse(strings.TrimSpace(text))
			if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || u.RawQuery != "" ||
				u.Fragment != "" {
				return nil, fmt.Errorf(
					"origin %q is not an http or https URL without a query; write it like https://video.example.com",
					text)
			}
			base := normalSite(u.Scheme+"://"+u.Host) + strings.TrimSuffix(cmp.Or(u.EscapedPath(), prefix), "/") + "/"
			s := &server{base: base, user: u.User}
			s.addAliases(normalSite(u.Scheme + "://" + u.Host))
			routes[i].servers = append(routes[i].servers, s)
		}
	}
	if len(routes) == 0 {
		return nil, errors.New("no origin is configured; pass --origin URL")
	}
	slices.SortStableFunc(routes, func(a, b *route) int {
		return cmp.Or(len(b.host)-len(a.host), len(b.prefix)-len(a.prefix))
	})
	r := &Routes{}
	r.table.Store(&routes)
	return r, nil
}

func normalSite(site string) string {
	site = strings.ToLower(site)
	if strings.HasPrefix(site, "https:") {
		return strings.TrimSuffix(site, ":443")
	}
	return strings.TrimSuffix(site, ":80")
}

// Address returns the address of what a viewer asks for. target is the raw path and query.
func (r *Routes) Address(host, target string) (string, error) {
	for _, route := range r.all() {
		if !strings.HasPrefix(target, route.prefix) || (route.host != "" && route.host != hostName(host)) {
			continue
		}
		base := route.servers[0].base
		address := base + target[len(route.prefix):]
		if strings.Count(base, "/") > len("///") && climbs(address[len(base):]) {
			return "", ErrDotSegment
		}
		return address, nil
	}
	return "", ErrNoRoute
}

func hostName(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

var separators = strings.NewReplacer("%2e", ".", "%2f", "/", "%5c", "/", `\`, "/", ";", "/")

func climbs(target string) bool {
	path, _, _ := strings.Cut(target, "?")
	return (strings.Contains(path, "..") || strings.Contains(path, "%")) &&
		strings.Contains("/"+separators.Replace(strings.ToLower(path))+"/", "/../")
}

// locate returns the route that an absolute URL belongs to, and what follows the origin's base.
// A route that it is an address of comes before one where it is at a fallback.
func (r *Routes) locate(absolute string) (*route, string) { return r.all().locate(absolute) }

func (t table) locate(absolute string) (found *route, rest string) {
	site, path, query := manifest.SplitURL(absolute)
	if normal := normalSite(site); normal != site {
		absolute = normal + path + query
	}
	best := 0
	for _, route := range t {
		for i, s := range route.servers {
			score := len(s.base)
			if i == 0 {
				score += 1 << 20
			}
			if score > best && strings.HasPrefix(absolute, s.base) {
				found = route
				rest = absolute[len(s.base):]
				best = score
			}
		}
	}
	if found != nil {
		return found, rest
	}
	return t.locateAlias(absolute)
}

func (t table) locateAlias(absolute string) (found *route, rest string) {
	for _, route := range t {
		for _, s := range route.servers {
			for _, alias := range s.aliases {
				if after, ok := strings.CutPrefix(absolute, alias); ok && (found == nil || len(after) < len(rest)) {
					found, rest = route, after
				}
			}
		}
	}
	return found, rest
}

// Own returns the address of a URL at any of a route's origins. Other URLs come back as they are.
func (r *Routes) Own(absolute string) string {
	if route, rest := r.locate(absolute); route != nil && !strings.HasPrefix(absolute, route.servers[0].base) {
		return route.servers[0].base + rest
	}
	return absolute
}

// ToEdge rewrites a reference found in the object at address so that it leads to
// the edge, if it leads to an origin that the same host name reaches. The result
// starts at the root, so it is right whatever name and scheme viewers use.
func (r *Routes) ToEdge(address, ref string) string {
	site, _, _ := manifest.SplitURL(address)
	absolute := ref
	if strings.HasPrefix(ref, "//") {
		absolute = site[:strings.IndexByte(site, ':')+1] + ref
	} else if strings.HasPrefix(ref, "/") {
		absolute = site + ref
	}
	from, _ := r.locate(address)
	to, rest := r.locate(absolute)
	if to == nil && !strings.HasSuffix(absolute, "/") {
		to, rest = r.locate(absolute + "/")
	}
	if from == nil || to == nil || (to.host != "" && to.host != from.host) {
		return ref
	}
	if to.prefix == "/" && strings.HasPrefix(rest, "/") {
		return "/./" + rest // two slashes would name a host
	}
	return to.prefix + rest
}

// LocationAtEdge is ToEdge for a redirect. One that only changes the scheme or the host's name is left alone, or the
// viewer would go round in a circle.
func (r *Routes) LocationAtEdge(address, location string) string {
	if absolute := manifest.Resolve(address, location); absolute != address && r.Own(absolute) == address {
		return location
	}
	return r.ToEdge(address, location)
}

// Name returns an address as viewers know it: the route's host, if it has one, and the path. It has no query.
func (r *Routes) Name(address string) string {
	address, _, _ = strings.Cut(address, "?")
	if route, rest := r.locate(address); route != nil {
		return route.host + route.prefix + rest
	}
	return address
}

// Base returns the first origin of an address's route, or nothing.
func (r *Routes) Base(address string) string {
	if route, _ := r.locate(address); route != nil {
		return route.servers[0].base
	}
	return ""
}
