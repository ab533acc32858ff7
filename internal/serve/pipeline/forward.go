package pipeline

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// This file decides which of a viewer's fields an origin gets.

const viaPrefix = "nearhit-"

var (
	// The edge answers these itself, from the whole object.
	selectingFields = []string{
		"Accept-Encoding", "Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range",
	}
	// With these a viewer could make an origin answer for another URL or method, and have that stored for all.
	overridingFields = []string{
		"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Real-Ip",
		"X-Original-Url", "X-Rewrite-Url", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override",
	}
)

// forwardedHeader returns the fields with which the whole object is asked for.
func (q *query) forwardedHeader() httpcache.Header {
	if q.forwarded == nil {
		q.forwarded = q.passedHeader().Without(selectingFields...)
		if q.passesEncodings {
			q.forwarded.Add("Accept-Encoding", q.encodings)
		}
	}
	return q.forwarded
}

// passedHeader returns the fields of a request that is passed on as it is.
func (q *query) passedHeader() httpcache.Header {
	peer := q.Peer
	trusted := q.settings.TrustedProxies.Hold(peer)
	all := make(http.Header, len(q.Header))
	for _, f := range q.Header {
		switch name := f.Name; {
		case name == "Host", name == "Content-Length", name == "Expect", name == "X-Forwarded-For",
			strings.HasPrefix(name, "Cmcd-"):
		case !httpguts.ValidHeaderFieldName(name), !httpguts.ValidHeaderFieldValue(f.Value):
			// net/http would refuse the whole request
		case !q.settings.PassUnderscores && strings.Contains(name, "_"):
			// to CGI and WSGI, X_Forwarded_Host is X-Forwarded-Host
		case name == "Max-Forwards" && q.is(http.MethodOptions) && q.maxForwards() > 0:
			all[name] = []string{strconv.Itoa(q.maxForwards() - 1)}
		case trusted || !slices.Contains(overridingFields, name):
			all[name] = append(all[name], f.Value)
		}
	}
	header, proxyFor := httpcache.EndToEnd(all), q.proxyFor
	if peer.IsValid() {
		join(&proxyFor, peer.String())
		header.Add("X-Forwarded-For", proxyFor)
	}
	header.Add("Via", q.Version+" "+viaPrefix+q.instance)
	return header
}

// maxForwards is negative if the request sets no limit.
func (q *query) maxForwards() int {
	hops, err := strconv.Atoi(q.Header.Get("Max-Forwards"))
	if err != nil {
		return -1
	}
	return hops
}

// credentials are for requests that the edge makes in the viewer's name.
func (p *Pipeline) credentials(t *target) library.Credentials {
	own := p.Keys.CredentialsOf(t.want.Address, t.forwardedHeader().Without("Cache-Control", "Pragma", "X-Request-Id"))
	if t.want.HasToken {
		return p.Manifests.Of(t.clientName(), own, t.want.Address)
	}
	return own
}

func (q *query) clientName() string { return q.device.Address.String() + q.device.UserAgent }

// site returns the scheme and the host by which the viewer has reached the edge.
func (q *query) site() string {
	isSecuredByProxy := q.settings.TrustedProxies.Hold(q.Peer) && q.Header.Get("X-Forwarded-Proto") == "https"
	if q.Plain && !isSecuredByProxy {
		return "http://" + q.Host
	}
	return "https://" + q.Host
}
