package origin

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Options say how the origins are asked.
type Options struct {
	// Timeout is for a response, and then for each part of its body.
	Timeout time.Duration
	Roots   *x509.CertPool // nil for the system's
	// Hosts are [ORIGIN=]HOST, and Headers [ORIGIN=]Name: value. Without ORIGIN they hold for all.
	Hosts, Headers []string
	// RedirectHosts are those to which a redirect is followed: HOST, HOST:PORT or *.DOMAIN.
	RedirectHosts []string
	Proxy         string // the URL of an HTTP proxy, or empty
	// HTTP2 says when HTTP/2 is offered to an origin with TLS: [Always], [Never] or [Auto], which is the default.
	HTTP2 string
	// CapacityMbps is what the operator says that the link carries, and MaxMbps caps what all origins together may
	// send. 0 is none.
	CapacityMbps, MaxMbps float64
	// Dial, if set, takes the place of TCP, as for a test in simulated time.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// The values of Options.HTTP2.
const (
	Auto   = "auto" // keeps to HTTP/1.1
	Always = "on"
	Never  = "off"
)

// serversFor returns those that a setting of the form [ORIGIN=]VALUE is for, and the value.
func (r *Routes) serversFor(flag, setting string) (servers []*server, value string, err error) {
	site, value, _ := strings.Cut(setting, "=")
	if lower := strings.ToLower(site); !strings.HasPrefix(lower, "http://") && !strings.HasPrefix(lower, "https://") {
		site, value = "", setting
	}
	authority, path, _ := manifest.SplitURL(site)
	for _, route := range r.all() {
		for _, s := range route.servers {
			if site == "" || strings.HasPrefix(s.base, normalSite(authority)+strings.TrimSuffix(path, "/")+"/") {
				servers = append(servers, s)
			}
		}
	}
	if len(servers) == 0 {
		return nil, "", fmt.Errorf("%s names %.80q, which is no --origin", flag, site)
	}
	return servers, strings.TrimSpace(value), nil
}

func (r *Routes) setHost(setting string) error {
	servers, host, err := r.serversFor("--origin-host", setting)
	if err == nil && (host == "" || !httpguts.ValidHostHeader(host) || strings.Contains(host, "=")) {
		return fmt.Errorf("--origin-host %.80q is no host name; write it like video.example.com", host)
	}
	for _, s := range servers {
		s.host = host
		s.addAliases("http://" + host)
	}
	return err
}

// addHeader never repeats the value in an error, because it may be a secret.
func (r *Routes) addHeader(setting string) error {
	servers, line, err := r.serversFor("--origin-header", setting)
	if err != nil {
		return err
	}
	name, value, ok := strings.Cut(line, ":")
	name = http.CanonicalHeaderKey(strings.TrimSpace(name))
	value = strings.TrimSpace(value)
	switch {
	case !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value):
		return errors.New("an --origin-header is not a header line; write it like 'X-Key: value'")
	case name == "Host":
		return errors.New("--origin-header cannot set Host; use --origin-host")
	case slices.Contains([]string{"Content-Length", "Transfer-Encoding", "Connection", "Range", "Accept-Encoding"},
		name):
		return fmt.Errorf("--origin-header cannot set %s, because the edge needs that itself", name)
	}
	for _, s := range servers {
		s.header.Add(name, value)
	}
	return nil
}

func parseProxy(text string) (*url.URL, error) {
	if text == "" {
		return nil, nil
	}
	proxy, err := url.Parse(text)
	if err != nil || proxy.Scheme != "http" || proxy.Hostname() == "" {
		return nil, errors.New(
			"--origin-proxy is not the URL of an HTTP proxy; write it like http://proxy.example:3128")
	}
	return proxy, nil
}
