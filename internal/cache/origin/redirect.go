package origin

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	maxRedirects     = 5
	maxRedirectPools = 256
)

// redirects are the hosts, other than origins, that the edge may be sent on to.
type redirects struct {
	hosts []string
	pools *lru.Table[string, *pool] // by site
}

func newRedirects(hosts []string) (redirects, error) {
	r := redirects{pools: lru.New[string](maxRedirectPools, (*pool).close)}
	for _, host := range hosts {
		host = strings.ToLower(strings.TrimSpace(host))
		if name := strings.TrimPrefix(host, "*."); name == "" || strings.ContainsAny(name, "/*@ ") {
			return r, fmt.Errorf("--follow-redirects %.80q is no host; write it like cdn.example.com, "+
				"cdn.example.com:8080 or *.example.com", host)
		}
		r.hosts = append(r.hosts, host)
	}
	return r, nil
}

// allows takes a host without a port to mean the usual ports only.
func (r *redirects) allows(site string) bool {
	scheme, authority, _ := strings.Cut(site, "://")
	_, err := url.Parse(site)
	if err != nil || (scheme != "http" && scheme != "https") || strings.ContainsAny(authority, `@\#`) {
		return false
	}
	withPort := authority + map[string]string{"http": ":80", "https": ":443"}[scheme]
	return slices.ContainsFunc(r.hosts, func(host string) bool {
		if domain, wild := strings.CutPrefix(host, "*"); wild {
			return strings.HasSuffix(authority, domain) || strings.HasSuffix(withPort, domain)
		}
		return host == authority || host == withPort
	})
}

// mayFollow reports whether the edge can fetch target in the viewer's place.
func (r *redirects) mayFollow(from, target string) bool {
	site, path, _ := manifest.SplitURL(target)
	_, fromPath, _ := manifest.SplitURL(from)
	// A player that is not told of the move would resolve a manifest's URLs against the old folder.
	// That is right only where the whole tree has moved.
	movedAlone := manifest.NamedLike(target) && !strings.HasSuffix(path, fromPath) &&
		path[:strings.LastIndexByte(path, '/')] != fromPath[:strings.LastIndexByte(fromPath, '/')]
	downgrade := strings.HasPrefix(from, "https:") && !strings.HasPrefix(normalSite(site), "https:")
	return r.allows(normalSite(site)) && !movedAlone && !downgrade
}

func isRedirect(status int) bool { return slices.Contains([]int{301, 302, 303, 307, 308}, status) }

// sendFollowing is send, and goes on to where a redirect leads if that host is listed. Any other redirect is the
// response.
func (c *Client) sendFollowing(ctx context.Context, first *server, r *request) (*http.Response, error) {
	at := first.base + r.rest
	firstSite, _, _ := manifest.SplitURL(at)
	response, err := c.send(ctx, first, first.pool, at, r)
	for hops := 0; err == nil && isRedirect(response.StatusCode) &&
		(r.method == http.MethodGet || r.method == http.MethodHead); hops++ {
		target := manifest.Resolve(at, response.Header.Get("Location"))
		if response.Header.Get("Location") == "" || !c.reach.Load().redirects.mayFollow(at, target) {
			if hops > 0 {
				response.Header.Set("Location", target) // the viewer would resolve it against the first URL
			}
			break
		}
		_ = response.Body.Close()
		if hops == maxRedirects {
			return nil, fmt.Errorf("origin %s: more than %d redirects in a row", firstSite, maxRedirects)
		}
		site, _, _ := manifest.SplitURL(target)
		at, site = target, normalSite(site)
		onward := *r
		if site == firstSite {
			response, err = c.send(ctx, first, first.pool, at, &onward)
			continue
		}
		// Another host gets neither the viewer's credentials nor the operator's.
		elsewhere := c.reach.Load().redirects.pools.GetOrAdd(site, func() *pool { return c.newPool(site, "") })
		onward.header = r.header.Without("Authorization", "Cookie")
		response, err = c.send(ctx, &server{}, elsewhere, at, &onward)
	}
	return response, err
}
