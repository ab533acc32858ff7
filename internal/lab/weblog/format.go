package weblog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// A Format reads lines. The zero value knows the combined format of nginx, Apache and Varnish, JSON, and Squid's own.
// Any of them may be inside Docker's JSON.
type Format struct {
	pattern *regexp.Regexp // from nginx's log_format
	columns []string       // from the header of a log in W3C's format
	isIIS   bool           // which counts milliseconds there, and writes a space as +
}

var (
	variable   = regexp.MustCompile(`\$\{?(\w+)\}?`)
	quotedPart = regexp.MustCompile(`'([^']*)'`)
	// valuePatterns are those of the variables that hold spaces.
	valuePatterns = map[string]string{"time_local": `\S+ \S+`, "request": `\S+ \S+(?: HTTP/\S+?)?`}
)

// NewFormat takes nginx's log_format, with or without the directive around it. An empty one gives the zero value.
func NewFormat(text string) (Format, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return Format{}, nil
	}
	if strings.HasPrefix(text, "log_format") || text[0] == '\'' {
		parts := quotedPart.FindAllStringSubmatch(text, -1)
		text = ""
		for _, part := range parts {
			text += part[1]
		}
	}
	text = strings.ReplaceAll(text, `\t`, "\t")
	pattern := "^"
	done := 0
	has := map[field]bool{}
	for _, at := range variable.FindAllStringSubmatchIndex(text, -1) {
		name := text[at[2]:at[3]]
		pattern += regexp.QuoteMeta(text[done:at[0]]) + "(?P<" + name + ">" + cmp.Or(valuePatterns[name], ".*?") + ")"
		done = at[1]
		has[meanings[name].field] = true
	}
	if !has[address] || !has[endTime] || !has[size] || (!has[request] && !has[target]) {
		return Format{}, errors.New("--log-format must have $remote_addr, $time_local (or $time_iso8601 or $msec), " +
			"$request (or $request_uri) and $body_bytes_sent; put it in single quotes")
	}
	compiled, err := regexp.Compile(pattern + regexp.QuoteMeta(text[done:]) + "$")
	if err != nil {
		return Format{}, fmt.Errorf("--log-format: %w", err)
	}
	return Format{pattern: compiled}, nil
}

// WithDirective returns the format for the lines after a comment, which may name their columns.
func (f Format) WithDirective(comment string) Format {
	name, value, _ := strings.Cut(strings.ToLower(comment), ":")
	switch strings.TrimSpace(name) {
	case "#fields":
		f.columns = strings.Fields(value)
	case "#software":
		f.isIIS = strings.Contains(value, "microsoft")
	}
	return f
}

// Parse reports false for a line that it cannot read.
func (f Format) Parse(text string) (Line, bool) {
	var c cells
	text = unwrap(strings.TrimSpace(text))
	switch {
	case text == "":
	case f.columns != nil:
		f.readColumns(&c, text)
	case f.pattern != nil:
		for i, value := range f.pattern.FindStringSubmatch(text) {
			c.set(f.pattern.SubexpNames()[i], value)
		}
	case text[0] == '{':
		c.readJSON([]byte(text), 0)
	case strings.Contains(text, `] "`) && !strings.HasSuffix(text, "}"):
		c.readCombined(text)
	case strings.Contains(text, ` {"`): // after the prefix of `docker compose logs`, or of the journal
		_, fields, _ := strings.Cut(text, ` {"`)
		c.readJSON([]byte(`{"`+fields), 0)
	default:
		c.readSquid(text)
	}
	return c.line()
}

// unwrap takes a line out of the JSON in which Docker stores it.
func unwrap(text string) string {
	var docker struct{ Log string }
	if strings.HasPrefix(text, `{"log":`) && json.Unmarshal([]byte(text), &docker) == nil {
		return strings.TrimSpace(docker.Log)
	}
	return text
}

func (f Format) readColumns(c *cells, text string) {
	values := strings.Split(text, "\t")
	if len(values) == 1 {
		values = strings.Fields(text)
	}
	if len(values) < len(f.columns) {
		return
	}
	for i, name := range f.columns {
		value := values[i]
		switch {
		case meanings[name].field == userAgent:
			value = decodeAgent(value, f.isIIS)
		case name == "time-taken" && f.isIIS:
			name = "duration_ms"
		}
		c.set(name, value)
	}
}

// decodeAgent undoes percent-encoding twice, because CloudFront has written a space as both %20 and %2520.
func decodeAgent(value string, plusIsSpace bool) string {
	if plusIsSpace {
		value = strings.ReplaceAll(value, "+", " ")
	}
	for range 2 {
		if decoded, err := url.PathUnescape(value); err == nil {
			value = decoded
		}
	}
	return value
}

func (c *cells) readJSON(text []byte, depth int) {
	var object map[string]json.RawMessage
	if depth > 2 || json.Unmarshal(text, &object) != nil {
		return
	}
	_, isTraefik := object["RequestPath"]
	for _, name := range slices.Sorted(maps.Keys(object)) { // so that every line is read alike
		raw := object[name]
		switch {
		case name == "resp_headers":
		case raw[0] == '{':
			c.readJSON(raw, depth+1)
		case name == "Duration" && isTraefik:
			c.set("duration_ns", textOf(raw))
		case strings.EqualFold(name, "cs(user-agent)"):
			c.set(name, decodeAgent(textOf(raw), false))
		default:
			c.set(name, textOf(raw))
		}
	}
}

// textOf returns a JSON value as text. Of a list, as a header's values are in Caddy's log, that is the first.
func textOf(raw json.RawMessage) string {
	var text string
	var list []string
	switch {
	case json.Unmarshal(raw, &text) == nil:
		return text
	case json.Unmarshal(raw, &list) == nil && len(list) > 0:
		return list[0]
	}
	return string(raw)
}

// readCombined also takes a host's name in front, and X-Forwarded-For at the end, as nginx's own example has it.
func (c *cells) readCombined(text string) {
	head, rest, _ := strings.Cut(text, `] "`)
	bracket := max(0, strings.LastIndex(head, " ["))
	if words := strings.Fields(head[:bracket]); len(words) >= 3 {
		c.set("remote_addr", words[len(words)-3])
		c.set("time_local", head[bracket+len(" ["):])
	}
	for _, next := range []struct{ name, end string }{{"request", `" `}, {"status", " "}, {"body_bytes_sent", " "}} {
		var value string
		value, rest, _ = strings.Cut(rest, next.end)
		c.set(next.name, value)
	}
	quoted := strings.SplitN(rest, `"`, 7) // the referrer, the user agent, and perhaps more
	if len(quoted) >= 5 {
		c.set("http_user_agent", quoted[3])
	}
	if len(quoted) == 7 && strings.TrimSpace(quoted[4]) == "" {
		c.set("http_x_forwarded_for", quoted[5])
	}
}

func (c *cells) readSquid(text string) {
	words := strings.Fields(text)
	if len(words) < 7 {
		return
	}
	_, words[3], _ = strings.Cut(words[3], "/")
	for i, name := range []string{"msec", "duration_ms", "remote_addr", "status", "bytes", "method", "url"} {
		c.set(name, words[i])
	}
}
