// Package weblog reads the access logs of web servers and caches as they lie on disk.
package weblog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Line is one response. Its strings are only valid while it is being visited.
type Line struct {
	UnixSec            float64
	Address, UserAgent string
	Method, Target     string // a path with its query
	Status             int
	SizeBytes          int64
	Seconds            float64 // 0 if the log does not say
}

// A Format reads lines. The zero value knows the combined format of nginx, Apache and Varnish, JSON, and Squid's own.
type Format struct {
	pattern *regexp.Regexp
}

var (
	variable   = regexp.MustCompile(`\$\{?(\w+)\}?`)
	quotedPart = regexp.MustCompile(`'([^']*)'`)
)

// NewFormat takes nginx's log_format, with or without the directive around it. An empty one gives the zero value.
func NewFormat(text string) (Format, error) {
	if text = strings.TrimSpace(text); text == "" {
		return Format{}, nil
	}
	if parts := quotedPart.FindAllStringSubmatch(text, -1); strings.HasPrefix(text, "log_format") || text[0] == '\'' {
		text = ""
		for _, part := range parts {
			text += part[1]
		}
	}
	text = strings.ReplaceAll(text, `\t`, "\t")
	pattern, done, has := "^", 0, map[field]bool{}
	for _, at := range variable.FindAllStringSubmatchIndex(text, -1) {
		name := text[at[2]:at[3]]
		value := map[string]string{"time_local": `\S+ \S+`, "request": `\S+ \S+(?: HTTP/\S+?)?`}[name]
		pattern, done, has[fields[name]] = pattern+regexp.QuoteMeta(text[done:at[0]])+"(?P<"+name+">"+cmp.Or(value, ".*?")+")", at[1], true
	}
	if !has[address] || !has[when] || !has[size] || (!has[request] && !has[target]) {
		return Format{}, errors.New("--log-format must have $remote_addr, $time_local (or $time_iso8601 or $msec), $request (or $request_uri) and $body_bytes_sent; put it in single quotes")
	}
	compiled, err := regexp.Compile(pattern + regexp.QuoteMeta(text[done:]) + "$")
	if err != nil {
		return Format{}, fmt.Errorf("--log-format: %w", err)
	}
	return Format{compiled}, nil
}

type field int

const (
	_ field = iota
	address
	forwardedFor
	when
	request
	method
	target
	status
	size
	seconds
	userAgent
	fieldCount
)

// fields has the names in nginx's variables and in the JSON of nginx, Caddy, Traefik and nearhit.
var fields = func() map[string]field {
	byName := map[string]field{}
	for f, names := range map[field]string{
		address: "remote_addr remote_ip client_ip clienthost clientip client address ip", forwardedFor: "http_x_forwarded_for x_forwarded_for",
		when: "time_local time_iso8601 msec time timestamp @timestamp ts startutc", request: "request", method: "request_method method requestmethod",
		target: "request_uri uri url path requestpath", status: "status status_code downstreamstatus",
		size: "body_bytes_sent bytes_sent sent_bytes bytes size downstreamcontentsize", seconds: "request_time duration_s", userAgent: "http_user_agent user_agent useragent user-agent agent ua",
	} {
		for name := range strings.FieldsSeq(names) {
			byName[name] = f
		}
	}
	return byName
}()

type cells [fieldCount]string

// Parse reports false for a line that it cannot read.
func (f Format) Parse(text string) (Line, bool) {
	var c cells
	switch text = strings.TrimSpace(text); {
	case text == "":
	case f.pattern != nil:
		for i, value := range f.pattern.FindStringSubmatch(text) {
			c.set(f.pattern.SubexpNames()[i], value)
		}
	case text[0] == '{':
		c.readJSON([]byte(text), 0)
	case strings.Contains(text, `] "`):
		c.readCombined(text)
	default:
		c.readSquid(text)
	}
	return c.line()
}

// set prefers a target that has its query.
func (c *cells) set(name, value string) {
	if f := fields[strings.ToLower(name)]; c[f] == "" || (f == target && len(value) > len(c[f])) {
		c[f] = value
	}
}

func (c *cells) readJSON(text []byte, depth int) {
	var object map[string]json.RawMessage
	if depth > 2 || json.Unmarshal(text, &object) != nil {
		return
	}
	for name, raw := range object {
		var value string
		var list []string
		switch {
		case raw[0] == '{' && name != "resp_headers":
			c.readJSON(raw, depth+1)
		case json.Unmarshal(raw, &value) == nil:
			c.set(name, value)
		case json.Unmarshal(raw, &list) == nil && len(list) > 0:
			c.set(name, list[0])
		default:
			c.set(name, string(raw))
		}
	}
}

// readCombined also takes a host's name in front, and what nginx's own example adds at the end.
func (c *cells) readCombined(text string) {
	head, rest, _ := strings.Cut(text, `] "`)
	who, at, _ := strings.Cut(head, " [")
	if words := strings.Fields(who); len(words) >= 3 {
		c[address], c[when] = words[len(words)-3], at
	}
	c[request], rest, _ = strings.Cut(rest, `" `)
	c[status], rest, _ = strings.Cut(rest, " ")
	c[size], rest, _ = strings.Cut(rest, " ")
	if quoted := strings.SplitN(rest, `"`, 7); len(quoted) >= 5 {
		if c[userAgent] = quoted[3]; len(quoted) == 7 && strings.Trim(quoted[5], "0123456789abcdef.:, ") == "" && strings.Count(quoted[5], ".") != 1 {
			c[forwardedFor] = quoted[5]
		}
	}
}

func (c *cells) readSquid(text string) {
	if words := strings.Fields(text); len(words) >= 7 {
		_, c[status], _ = strings.Cut(words[3], "/")
		c[when], c[address], c[size], c[method], c[target], c[seconds] = words[0], words[2], words[4], words[5], words[6], words[1]+"e-3"
	}
}

func (c *cells) line() (l Line, ok bool) {
	l.Method, l.Target, l.UserAgent = cmp.Or(c[method], "GET"), c[target], c[userAgent]
	if verb, rest, found := strings.Cut(c[request], " "); found {
		l.Method = verb
		l.Target, _, _ = strings.Cut(rest, " ")
	}
	if _, rest, absolute := strings.Cut(l.Target, "://"); absolute && l.Target[0] != '/' {
		l.Target = rest[max(0, strings.IndexByte(rest, '/')):]
	}
	if l.Address, _, _ = strings.Cut(strings.Trim(c[forwardedFor], "-"), ","); l.Address == "" {
		l.Address = c[address]
	}
	var statusErr, sizeErr error
	l.Status, statusErr = strconv.Atoi(cmp.Or(c[status], "200"))
	if c[size] != "-" {
		l.SizeBytes, sizeErr = strconv.ParseInt(c[size], 10, 63)
	}
	if sec, err := strconv.ParseFloat(c[seconds], 64); err == nil && sec > 0 && sec < 1e6 {
		l.Seconds = sec
	}
	l.UnixSec = parseTime(c[when])
	return l, statusErr == nil && sizeErr == nil && l.SizeBytes >= 0 && l.UnixSec > 0 && l.Address != "" && (l.Target != "" || c[request] != "")
}

// parseTime returns 0 for what is no time of this century.
func parseTime(text string) float64 {
	const earliestSec, latestSec = 946684800, 4102444800
	var sec float64
	for _, layout := range []string{"02/Jan/2006:15:04:05 -0700", time.RFC3339Nano, "2006-01-02T15:04:05.999999999Z0700", "2006-01-02 15:04:05.999999999"} {
		if at, err := time.Parse(layout, text); err == nil {
			sec = float64(at.UnixMilli()) / 1e3
			break
		}
	}
	if sec == 0 {
		if sec, _ = strconv.ParseFloat(text, 64); sec > latestSec {
			sec /= 1e3
		}
	}
	if sec > earliestSec && sec < latestSec {
		return sec
	}
	return 0
}
