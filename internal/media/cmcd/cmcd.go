// Package cmcd reads Common Media Client Data (CTA-5004), versions 1 and 2.
// The data is untrusted: a value that is malformed or out of range is left out.
package cmcd

import (
	"net/url"
	"strconv"
	"strings"
)

// The limits of what is read.
const (
	MaxBytes       = 8 << 10
	maxStringBytes = 128
	maxBufferMS    = 3600e3
	maxKbps        = 10e6
)

// Headers are the request headers that carry CMCD. Their values are joined with commas for Parse.
var Headers = [...]string{"CMCD-Object", "CMCD-Request", "CMCD-Session", "CMCD-Status"}

// Data is the keys that an edge uses. A number is 0 if it was not sent.
type Data struct {
	SessionID      string
	HasBuffer      bool
	BufferMS       float64
	ThroughputKbps float64
	TopKbps        float64 // the highest bitrate the player may play
	Urgent         bool    // the player is starting, seeking, playing fast or has run dry
	NextObject     string  // relative to the request
}

// FromQuery reads the CMCD parameter of a raw query.
func FromQuery(query string) Data {
	for parameter := range strings.SplitSeq(query, "&") {
		if value, ok := strings.CutPrefix(parameter, "CMCD="); ok && len(value) <= 3*MaxBytes {
			if payload, err := url.QueryUnescape(value); err == nil {
				return Parse(payload)
			}
		}
	}
	return Data{}
}

// Parse reads a payload. One of an unknown version, or past MaxBytes, gives nothing.
func Parse(payload string) Data {
	var d Data
	if len(payload) > MaxBytes {
		return d
	}
	playableKbps := 0.0
	for rest := payload; rest != ""; {
		var member string
		member, rest = cutOutsideQuotes(rest, ',')
		key, value, _ := strings.Cut(strings.TrimSpace(member), "=")
		switch key {
		case "v":
			if value != "1" && value != "2" {
				return Data{}
			}
		case "sid":
			if id := text(value); len(id) <= maxStringBytes {
				d.SessionID = id
			}
		case "bl":
			d.BufferMS, d.HasBuffer = number(value, maxBufferMS)
		case "su":
			d.Urgent = d.Urgent || value == "" || value == "?1"
		case "pr":
			speed, _ := strconv.ParseFloat(value, 64)
			d.Urgent = d.Urgent || speed > 1
		case "mtp":
			d.ThroughputKbps, _ = number(value, maxKbps)
		case "tb":
			d.TopKbps, _ = number(value, maxKbps)
		case "tpb":
			playableKbps, _ = number(value, maxKbps)
		case "nor":
			d.NextObject = nextObject(value)
		}
	}
	if playableKbps > 0 {
		d.TopKbps = playableKbps
	}
	return d
}

func cutOutsideQuotes(s string, separator byte) (before, after string) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch {
		case quoted && s[i] == '\\':
			i++
		case s[i] == '"':
			quoted = !quoted
		case !quoted && s[i] == separator:
			return s[:i], s[i+1:]
		}
	}
	return s, ""
}

// videoItem returns a value itself or, of a version 2 list, the item for video.
func videoItem(value string) string {
	list, ok := strings.CutPrefix(value, "(")
	if !ok {
		item, _ := cutOutsideQuotes(value, ';')
		return item
	}
	list, _ = cutOutsideQuotes(list, ')')
	for list != "" {
		var entry string
		entry, list = cutOutsideQuotes(strings.TrimLeft(list, " "), ' ')
		item, tag := cutOutsideQuotes(entry, ';')
		if tag == "" || tag == "v" || tag == "av" {
			return item
		}
	}
	return ""
}

func number(value string, limit float64) (float64, bool) {
	n, err := strconv.ParseFloat(videoItem(value), 64)
	if err != nil || !(n >= 0 && n <= limit) {
		return 0, false
	}
	return n, true
}

var unescaper = strings.NewReplacer(`\"`, `"`, `\\`, `\`)

func text(value string) string {
	if len(value) < 2 || value[0] != '"' || value[len(value)-1] != '"' ||
		strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ""
	}
	return unescaper.Replace(value[1 : len(value)-1])
}

// nextObject undoes version 1's percent-encoding, which some players apply twice.
func nextObject(value string) string {
	path := text(videoItem(value))
	for range 2 {
		if decoded, err := url.PathUnescape(path); err == nil && !strings.HasPrefix(value, "(") {
			path = decoded
		}
	}
	return path
}
