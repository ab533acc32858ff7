package edge

import (
	"bytes"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http/httpguts"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/cmcd"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// An exchange is one request and its reply. fasthttp reuses its own objects, so
// whatever outlives the exchange is copied out of them.
type exchange struct {
	*Server
	ctx       *fasthttp.RequestCtx
	conn      *link.Conn
	now       time.Time
	roundTrip time.Duration

	cache.Request
	fields
	reply
	forwarded  httpcache.Header
	headerFunc func() httpcache.Header // forwardedHeader, bound once
}

// fields are what the edge itself reads of a request.
type fields struct {
	conditions                     httpcache.Conditions
	byteRange                      httpcache.Range
	hasRange, looped               bool
	userAgent                      []byte
	webOrigin, encodings, proxyFor string
	requestID                      string
	cmcd                           cmcd.Data
}

var exchanges = sync.Pool{New: func() any {
	x := &exchange{}
	x.headerFunc = x.forwardedHeader
	return x
}}

func (s *Server) newExchange(ctx *fasthttp.RequestCtx) *exchange {
	x, _ := exchanges.Get().(*exchange)
	x.Server, x.ctx, x.now, x.Header = s, ctx, ctx.Time(), x.headerFunc
	x.conn, _ = ctx.Conn().(*link.Conn)
	x.roundTrip = x.conn.Begin(x.now)
	x.readFields()
	return x
}

func (x *exchange) release() {
	*x = exchange{headerFunc: x.headerFunc}
	exchanges.Put(x)
}

func join(list *string, value []byte) {
	if *list != "" {
		*list += ", "
	}
	*list += string(value)
}

func (x *exchange) readFields() {
	var cacheControl, ranges, reported string
	for name, value := range x.ctx.Request.Header.All() {
		switch string(name) {
		case "User-Agent":
			x.userAgent = value
		case "Range":
			join(&ranges, value)
		case "Cache-Control":
			join(&cacheControl, value)
		case "Accept-Encoding":
			join(&x.encodings, value)
		case "Origin":
			join(&x.webOrigin, value)
		case "If-Match":
			join(&x.conditions.IfMatch, value)
		case "If-None-Match":
			join(&x.conditions.IfNoneMatch, value)
		case "If-Modified-Since":
			join(&x.conditions.IfModifiedSince, value)
		case "If-Unmodified-Since":
			join(&x.conditions.IfUnmodifiedSince, value)
		case "If-Range":
			join(&x.conditions.IfRange, value)
		case "X-Forwarded-For":
			join(&x.proxyFor, value)
		case "Via":
			x.looped = x.looped || bytes.Contains(value, []byte(x.viaName()))
		case "X-Request-Id":
			if len(value) <= 64 && !bytes.ContainsFunc(value, func(r rune) bool { return r <= ' ' || r > '~' }) {
				x.requestID = string(value)
			}
		case "Cmcd-Object", "Cmcd-Request", "Cmcd-Session", "Cmcd-Status":
			join(&reported, value)
		}
	}
	x.Directives = httpcache.ParseDirectives(cacheControl)
	if ranges != "" && x.ctx.IsGet() {
		x.byteRange, x.hasRange = httpcache.ParseRange(ranges)
	}
	if reported != "" {
		x.cmcd = cmcd.Parse(reported)
	} else if _, query, ok := bytes.Cut(x.target(), []byte("?")); ok && bytes.Contains(query, []byte("CMCD=")) {
		x.cmcd = cmcd.FromQuery(string(query))
	}
	if x.requestID == "" {
		var room [32]byte
		x.requestID = string(strconv.AppendUint(append(append(room[:0], x.instance...), '-'), x.counters.requestIDs.Add(1), 10))
	}
}

func (s *Server) viaName() string { return "nearhit-" + s.instance }

// target returns the path and query as they were sent. Of the absolute form, the site is left out.
func (x *exchange) target() []byte {
	target := x.ctx.Request.Header.RequestURI()
	if target[0] == '/' || !bytes.Contains(target, []byte("://")) {
		return target
	}
	_, path, query := manifest.SplitURL(string(target))
	return []byte(path + query)
}

func (x *exchange) path() []byte {
	path, _, _ := bytes.Cut(x.target(), []byte("?"))
	return path
}

// locate sets the address and the cache key.
func (x *exchange) locate() error {
	address, err := x.origins.Address(x.ctx.Request.Header.Host(), x.target())
	x.Address = manifest.WithoutParameters(address, func(name string) bool { return name == "CMCD" })
	x.URL = x.withoutIgnored(x.Address)
	return err
}

// partial reports whether less than the whole is asked for.
func (x *exchange) partial() bool { return x.hasRange && !x.byteRange.IsWhole() }

func (s *Server) trusts(address netip.Addr) bool {
	return slices.ContainsFunc(s.config.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(address) })
}

// viewerAddress follows X-Forwarded-For back for as long as trusted proxies wrote it.
func (x *exchange) viewerAddress() netip.Addr {
	address := x.conn.Peer
	for list := x.proxyFor; list != "" && x.trusts(address); {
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

var (
	// The edge answers these itself, from the whole object.
	selectingFields = []string{"Accept-Encoding", "Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range"}
	// With these a viewer could make an origin answer for another URL or method, and have that stored for all.
	overridingFields = []string{
		"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Real-Ip",
		"X-Original-Url", "X-Rewrite-Url", "X-Http-Method-Override", "X-Http-Method", "X-Method-Override",
	}
)

// forwardedHeader returns the fields with which the whole object is asked for.
func (x *exchange) forwardedHeader() httpcache.Header {
	if x.forwarded == nil {
		x.forwarded = x.passedHeader().Without(selectingFields...)
	}
	return x.forwarded
}

// passedHeader returns the fields of a request that is passed on as it is.
func (x *exchange) passedHeader() httpcache.Header {
	trusted, all := x.trusts(x.conn.Peer), http.Header{}
	for rawName, value := range x.ctx.Request.Header.All() {
		switch name := string(rawName); {
		case name == "Host", name == "Content-Length", name == "Expect", name == "X-Forwarded-For", strings.HasPrefix(name, "Cmcd-"):
		case !httpguts.ValidHeaderFieldName(name), !httpguts.ValidHeaderFieldValue(string(value)): // net/http would refuse the whole request
		case name == "Max-Forwards" && x.ctx.IsOptions() && x.maxForwards() > 0:
			all[name] = []string{strconv.Itoa(x.maxForwards() - 1)}
		case name == "Cookie":
			all[name] = rawCookies(x.ctx.Request.Header.RawHeaders())
		case trusted || !slices.Contains(overridingFields, name):
			all[name] = append(all[name], string(value))
		}
	}
	header, proxyFor := httpcache.EndToEnd(all), x.proxyFor
	if x.conn.Peer.IsValid() {
		join(&proxyFor, []byte(x.conn.Peer.String()))
		header = append(header, httpcache.Field{Name: "X-Forwarded-For", Value: proxyFor})
	}
	version := "1.1 "
	if !x.ctx.Request.Header.IsHTTP11() {
		version = "1.0 "
	}
	return append(header, httpcache.Field{Name: "Via", Value: version + x.viaName()})
}

// maxForwards is negative if the request sets no limit.
func (x *exchange) maxForwards() int {
	hops, err := strconv.Atoi(string(x.ctx.Request.Header.Peek("Max-Forwards")))
	if err != nil {
		return -1
	}
	return hops
}

// rawCookies returns the Cookie lines as they were sent, for fasthttp rewrites them.
func rawCookies(head []byte) (values []string) {
	for line := range strings.Lines(string(head)) {
		name, value, _ := strings.Cut(line, ":")
		if value = strings.TrimSpace(value); strings.EqualFold(name, "Cookie") && httpguts.ValidHeaderFieldValue(value) {
			values = append(values, value)
		}
	}
	return values
}

// requestLike returns a request for another address, with a viewer's fields.
func (s *Server) requestLike(address string, header httpcache.Header) *cache.Request {
	address = s.origins.Own(address)
	return &cache.Request{
		Address: address, URL: s.withoutIgnored(address), Header: func() httpcache.Header { return header }, Directives: httpcache.ParseDirectives(""),
	}
}
