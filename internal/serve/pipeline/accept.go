package pipeline

import (
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/cmcd"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A query is a request, and what the edge itself reads of it.
type query struct {
	*front.Request
	settings *Settings
	entries  *entries

	device               viewer.Device
	id                   string
	instance             string // of this edge
	directives           httpcache.Directives
	conditions           httpcache.Conditions
	byteRange            httpcache.Range
	hasRange, looped     bool
	proxied, savesData   bool
	webOrigin, encodings string
	proxyFor, upgrade    string
	wantsEvents          bool
	passesEncodings      bool // the origin gets the viewer's Accept-Encoding
	cmcd                 cmcd.Data

	forwarded httpcache.Header // nil until it is needed
	endWait   func()           // of whileViewerWaits, or nil
}

func (p *Pipeline) accept(q query) query {
	var cacheControl, ranges, reported string
	for _, f := range q.Header {
		switch f.Name {
		case "User-Agent":
			q.device.UserAgent = f.Value
		case "Sec-Ch-Ua-Platform":
			q.device.Android = f.Value == `"Android"`
		case "Upgrade":
			q.upgrade = f.Value
		case "Accept":
			q.wantsEvents = strings.HasPrefix(f.Value, "text/event-stream")
		case "Range":
			join(&ranges, f.Value)
		case "Cache-Control":
			join(&cacheControl, f.Value)
		case "Accept-Encoding":
			join(&q.encodings, f.Value)
		case "Origin":
			join(&q.webOrigin, f.Value)
		case "If-Match":
			join(&q.conditions.IfMatch, f.Value)
		case "If-None-Match":
			join(&q.conditions.IfNoneMatch, f.Value)
		case "If-Modified-Since":
			join(&q.conditions.IfModifiedSince, f.Value)
		case "If-Unmodified-Since":
			join(&q.conditions.IfUnmodifiedSince, f.Value)
		case "If-Range":
			join(&q.conditions.IfRange, f.Value)
		case "X-Forwarded-For":
			join(&q.proxyFor, f.Value)
			q.proxied = true
		case "Forwarded", "X-Real-Ip":
			q.proxied = true
		case "Save-Data":
			q.savesData = q.savesData || strings.Contains(strings.ToLower(f.Value), "on")
		case "Via":
			q.proxied = true
			q.looped = q.looped || strings.Contains(f.Value, viaPrefix+p.instance)
		case "X-Request-Id":
			if isUsableID(f.Value) {
				q.id = f.Value
			}
		case "Cmcd-Object", "Cmcd-Request", "Cmcd-Session", "Cmcd-Status":
			join(&reported, f.Value)
		}
	}
	q.instance, q.directives = p.instance, httpcache.ParseDirectives(cacheControl)
	if ranges != "" && q.is(http.MethodGet) {
		q.byteRange, q.hasRange = httpcache.ParseRange(ranges)
	}
	if reported != "" {
		q.cmcd = cmcd.Parse(reported)
	} else if _, query, _ := strings.Cut(q.Target, "?"); strings.Contains(query, "CMCD=") {
		q.cmcd = cmcd.FromQuery(query)
	}
	q.device.Address = q.settings.viewerAddress(q.Peer, q.proxyFor)
	q.device.SessionID = q.cmcd.SessionID
	if q.id == "" {
		var room [32]byte
		q.id = string(strconv.AppendUint(append(append(room[:0], p.instance...), '-'), p.requests.Add(1), 10))
	}
	return q
}

func join(list *string, value string) {
	if *list != "" {
		value = *list + ", " + value
	}
	*list = value
}

func (q *query) is(method string) bool { return q.Method == method }

func (q *query) path() string {
	path, _, _ := strings.Cut(q.Target, "?")
	return path
}

func (q *query) nowSec() float64 { return clock.SteadySec(q.ArrivedAt) }

// partial reports whether less than the whole is asked for.
func (q *query) partial() bool { return q.hasRange && !q.byteRange.IsWhole() }

func (q *query) conditional() bool { return q.conditions != httpcache.Conditions{} }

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

// line returns the viewer's connection. It is nil behind a proxy, where one connection carries many viewers' requests.
func (q *query) line() front.Line {
	if q.proxied {
		return nil
	}
	return q.Line
}

func (q *query) askFor(m *catalog.Match) viewer.Ask {
	return viewer.Ask{
		Line:        q.line(),
		PositionSec: m.PositionSec(),
		DurationSec: m.Segment.DurationSec,
		Kbps:        m.Kbps,
		Live:        m.Live,
		At:          q.ArrivedAt,
	}
}

// isUsableID reports whether a viewer's own X-Request-Id can go into a log and a header as it is.
func isUsableID(id string) bool {
	return len(id) <= 64 && !strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' })
}
