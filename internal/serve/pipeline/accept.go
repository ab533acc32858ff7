package pipeline

import (
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/cmcd"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// accepted is what the edge itself reads of a request.
type accepted struct {
	client               viewer.Client
	requestID            string
	directives           httpcache.Directives
	conditions           httpcache.Conditions
	byteRange            httpcache.Range
	hasRange, looped     bool
	proxied, savesData   bool
	webOrigin, encodings string
	proxyFor             string
	cmcd                 cmcd.Data

	instance  string           // of this edge
	forwarded httpcache.Header // nil until it is needed
}

func (p *Pipeline) accept(x *exchange) {
	var cacheControl, ranges, reported string
	for _, f := range x.request.Header {
		switch f.Name {
		case "User-Agent":
			x.client.UserAgent = f.Value
		case "Range":
			join(&ranges, f.Value)
		case "Cache-Control":
			join(&cacheControl, f.Value)
		case "Accept-Encoding":
			join(&x.encodings, f.Value)
		case "Origin":
			join(&x.webOrigin, f.Value)
		case "If-Match":
			join(&x.conditions.IfMatch, f.Value)
		case "If-None-Match":
			join(&x.conditions.IfNoneMatch, f.Value)
		case "If-Modified-Since":
			join(&x.conditions.IfModifiedSince, f.Value)
		case "If-Unmodified-Since":
			join(&x.conditions.IfUnmodifiedSince, f.Value)
		case "If-Range":
			join(&x.conditions.IfRange, f.Value)
		case "X-Forwarded-For":
			join(&x.proxyFor, f.Value)
			x.proxied = true
		case "Forwarded", "X-Real-Ip":
			x.proxied = true
		case "Save-Data":
			x.savesData = x.savesData || strings.Contains(strings.ToLower(f.Value), "on")
		case "Via":
			x.proxied, x.looped = true, x.looped || strings.Contains(f.Value, viaPrefix+p.instance)
		case "X-Request-Id":
			if len(f.Value) <= 64 && !strings.ContainsFunc(f.Value, func(r rune) bool { return r <= ' ' || r > '~' }) {
				x.requestID = f.Value
			}
		case "Cmcd-Object", "Cmcd-Request", "Cmcd-Session", "Cmcd-Status":
			join(&reported, f.Value)
		}
	}
	x.instance, x.directives = p.instance, httpcache.ParseDirectives(cacheControl)
	if ranges != "" && x.is(http.MethodGet) {
		x.byteRange, x.hasRange = httpcache.ParseRange(ranges)
	}
	if reported != "" {
		x.cmcd = cmcd.Parse(reported)
	} else if _, query, _ := strings.Cut(x.request.Target, "?"); strings.Contains(query, "CMCD=") {
		x.cmcd = cmcd.FromQuery(query)
	}
	x.client.Address, x.client.SessionID = x.settings.viewerAddress(x.request.Peer, x.proxyFor), x.cmcd.SessionID
	if x.requestID == "" {
		var room [32]byte
		x.requestID = string(strconv.AppendUint(append(append(room[:0], p.instance...), '-'), p.requests.Add(1), 10))
	}
}

func join(list *string, value string) {
	if *list != "" {
		value = *list + ", " + value
	}
	*list = value
}

// partial reports whether less than the whole is asked for.
func (a *accepted) partial() bool { return a.hasRange && !a.byteRange.IsWhole() }

func (a *accepted) conditional() bool { return a.conditions != httpcache.Conditions{} }

// viewerAddress follows X-Forwarded-For back for as long as trusted proxies wrote it.
func (s *Settings) viewerAddress(address netip.Addr, proxyFor string) netip.Addr {
	for list := proxyFor; list != "" && s.TrustedProxies.Hold(address); {
		comma := strings.LastIndexByte(list, ',')
		text := strings.TrimSpace(list[comma+1:])
		before, err := netip.ParseAddr(text)
		if err != nil {
			withPort, err := netip.ParseAddrPort(text)
			if err != nil {
				break
			}
			before = withPort.Addr()
		}
		address, list = before.Unmap(), list[:max(0, comma)]
	}
	return address
}
