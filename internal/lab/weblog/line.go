// Package weblog reads the access logs of web servers and caches as they lie on disk.
package weblog

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// A Line is one response. Its strings are only valid while it is being visited.
type Line struct {
	UnixSec        float64 // when it ended
	Address        string
	UserAgent      string // empty if the log does not say
	Method, Target string // a path with its query
	Status         int
	SizeBytes      int64
	Seconds        float64 // 0 if the log does not say
}

// A field is what a column of a log means.
type field int

const (
	_ field = iota
	address
	forwardedFor
	date // of endTime, if that has none
	endTime
	startTime
	request // method, target and protocol
	method
	target
	query // if target has none
	status
	size
	seconds
	milliseconds
	nanoseconds
	userAgent
	fieldCount
)

// fieldNames has the names in nginx's variables, in W3C's format, and in the JSON of Caddy, Traefik and nearhit.
// Where a line has several for one field, the first here counts.
var fieldNames = map[field]string{
	address:      "client_ip clienthost remote_addr remote_ip c-ip clientip client address ip",
	forwardedFor: "http_x_forwarded_for x_forwarded_for x-forwarded-for request_x-forwarded-for",
	date:         "date",
	endTime:      "msec time_iso8601 time_local ts timestamp @timestamp time",
	startTime:    "startutc",
	request:      "request",
	method:       "request_method method requestmethod cs-method",
	target:       "request_uri requestpath uri url path cs-uri cs-uri-stem",
	query:        "cs-uri-query query_string args",
	status:       "status status_code downstreamstatus sc-status",
	size:         "body_bytes_sent downstreamcontentsize bytes_sent sent_bytes bytes size sc-bytes",
	seconds:      "request_time duration_s duration time-taken",
	milliseconds: "duration_ms",
	nanoseconds:  "duration_ns",
	userAgent:    "http_user_agent user_agent useragent user-agent request_user-agent cs(user-agent) agent ua",
}

type meaning struct {
	field field
	rank  int // from 1; the lowest counts
}

var meanings = func() map[string]meaning {
	byName := map[string]meaning{}
	for f, names := range fieldNames {
		for i, name := range strings.Fields(names) {
			byName[name] = meaning{f, i + 1}
		}
	}
	return byName
}()

// cells are a line's values, by field.
type cells struct {
	values [fieldCount]string
	ranks  [fieldCount]int
}

// set passes over a name that means nothing here, and a value that a log writes for none.
func (c *cells) set(name, value string) {
	m := meanings[strings.ToLower(name)]
	if value != "" && value != "-" && (c.ranks[m.field] == 0 || m.rank < c.ranks[m.field]) {
		c.values[m.field] = value
		c.ranks[m.field] = m.rank
	}
}

func (c *cells) line() (l Line, ok bool) {
	v := &c.values
	l.Method, l.Target = c.request()
	l.Address = cmp.Or(firstAddress(v[forwardedFor]), withoutPort(v[address]))
	l.UserAgent = v[userAgent]
	l.Seconds = c.seconds()
	l.UnixSec = parseTime(strings.TrimSpace(v[date] + " " + v[endTime]))
	if startSec := parseTime(v[startTime]); startSec > 0 {
		l.UnixSec = startSec + l.Seconds
	} else if l.UnixSec == 0 {
		l.UnixSec = parseTime(cmp.Or(v[endTime], v[date]))
	}
	var statusErr, sizeErr error
	l.Status, statusErr = strconv.Atoi(cmp.Or(v[status], "200"))
	l.SizeBytes, sizeErr = strconv.ParseInt(cmp.Or(v[size], "0"), 10, 63)
	hasNumbers := statusErr == nil && sizeErr == nil && l.SizeBytes >= 0 && l.UnixSec > 0
	return l, hasNumbers && l.Address != "" && (l.Target != "" || v[request] != "" || v[status] != "")
}

func (c *cells) request() (verb, path string) {
	v := &c.values
	verb, path = cmp.Or(v[method], "GET"), v[target]
	if first, rest, found := strings.Cut(v[request], " "); found {
		verb = first
		path, _, _ = strings.Cut(rest, " ")
	}
	if _, rest, isAbsolute := strings.Cut(path, "://"); isAbsolute && path[0] != '/' {
		path = rest[max(0, strings.IndexByte(rest, '/')):]
	}
	if v[query] != "" && !strings.Contains(path, "?") {
		path += "?" + v[query]
	}
	return verb, path
}

func (c *cells) seconds() float64 {
	const longestSec = 1e6
	v := &c.values
	for _, text := range []string{v[seconds] + "s", v[seconds], v[milliseconds] + "ms", v[nanoseconds] + "ns"} {
		if d, err := time.ParseDuration(text); err == nil && d > 0 && d.Seconds() < longestSec {
			return d.Seconds()
		}
	}
	return 0
}

// firstAddress returns the client's in a value of X-Forwarded-For, or nothing if that is no plain address.
func firstAddress(list string) string {
	first, _, _ := strings.Cut(list, ",")
	first = strings.TrimSpace(first)
	if _, err := netip.ParseAddr(first); err != nil {
		return ""
	}
	return first
}

func withoutPort(text string) string {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().String()
	}
	return text
}

var timeLayouts = []string{
	"02/Jan/2006:15:04:05 -0700", time.RFC3339Nano, "2006-01-02T15:04:05.999999999Z0700",
	"2006-01-02 15:04:05.999999999", "2006-01-02 15:04:05.999999999Z07:00", "2006/01/02 15:04:05.999999999",
}

// parseTime returns 0 for what is no time of this century.
func parseTime(text string) float64 {
	const earliestSec, latestSec = 946684800, 4102444800
	if text == "" {
		return 0
	}
	sec, _ := strconv.ParseFloat(text, 64)
	for unit := 0; unit < 3 && sec > latestSec; unit++ { // milliseconds, microseconds or nanoseconds
		sec /= 1e3
	}
	for i := 0; sec == 0 && i < len(timeLayouts); i++ {
		if at, err := time.Parse(timeLayouts[i], text); err == nil {
			sec = float64(at.UnixMilli()) / 1e3
		}
	}
	if sec > earliestSec && sec < latestSec {
		return sec
	}
	return 0
}
