package httpcache

import (
	"strconv"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// FreshnessFields are all the fields by which a response tells a shared cache how to treat it.
var FreshnessFields = []string{"Cache-Control", "Expires", "Cdn-Cache-Control", "Surrogate-Control", "X-Accel-Expires"}

// sharedDirectives returns those of the most specific field that speaks to this cache, and
// whether that is a targeted one, which takes the place of both Cache-Control and Expires.
func sharedDirectives(h Header, date time.Time) (d Directives, targeted bool) {
	if d, ok := parseCDNCacheControl(h.Get("Cdn-Cache-Control")); ok {
		return d, true
	}
	general := ParseDirectives(h.Get("Cache-Control"))
	d, targeted = parseSurrogateControl(h.Get("Surrogate-Control"))
	if !targeted {
		d, targeted = parseAccelExpires(h.Get("X-Accel-Expires"), date)
	}
	if !targeted {
		return general, false
	}
	// These two fields have no word for who may see a response, or for whether it may be stale.
	d.Private, d.Public = d.Private || general.Private, general.Public
	d.MustRevalidate = general.MustRevalidate
	d.ProxyRevalidate = general.ProxyRevalidate
	return d, true
}

// parseCDNCacheControl reports false for a field that is to be ignored (RFC 9213, section 2.1).
func parseCDNCacheControl(value string) (d Directives, ok bool) {
	// A slip such as a capital letter must not make public what was meant to be private.
	d = ParseDirectives(value)
	if value == "" || d.NoStore || d.Private {
		return d, value != ""
	}
	dictionary, err := httpsfv.UnmarshalDictionary([]string{value})
	if err != nil {
		return d, false
	}
	var plain []string
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		seconds, isInteger := item.Value.(int64)
		set, isBoolean := item.Value.(bool)
		switch {
		case isInteger:
			plain = append(plain, name+"="+strconv.FormatInt(seconds, 10))
		case name == "max-age", name == "s-maxage":
			return d, false
		case set || !isBoolean:
			plain = append(plain, name)
		}
	}
	return ParseDirectives(strings.Join(plain, ",")), len(dictionary.Names()) > 0
}

// parseSurrogateControl reads the field of the W3C's Edge Architecture note. It reports false if that says nothing on
// caching here.
func parseSurrogateControl(value string) (Directives, bool) {
	var plain []string
	for value != "" {
		var item string
		item, value = cutList(value)
		item, target, _ := strings.Cut(item, ";")
		target = strings.TrimSpace(target)
		if target != "" && !strings.EqualFold(target, "nearhit") {
			continue
		}
		item, graceSec, hasGrace := strings.Cut(item, "+")
		plain = append(plain, strings.TrimSuffix(item, "-remote"))
		if hasGrace {
			plain = append(plain, "stale-if-error="+graceSec)
		}
	}
	d := ParseDirectives(strings.Join(plain, ","))
	return d, d.NoStore || d.NoCache || d.Private || d.MaxAge != Absent
}

// parseAccelExpires reads nginx's field: seconds, or @ and a Unix time. 0 and "off" forbid storing.
func parseAccelExpires(value string, date time.Time) (Directives, bool) {
	d := ParseDirectives("")
	number, absolute := strings.CutPrefix(value, "@")
	sec, err := strconv.ParseUint(number, 10, 33)
	switch {
	case value == "0", strings.EqualFold(value, "off"):
		d.NoStore = true
	case err != nil:
		return d, false
	case absolute:
		d.MaxAge = max(0, time.Unix(int64(sec), 0).Sub(date))
	default:
		d.MaxAge = time.Duration(sec) * time.Second
	}
	return d, true
}
