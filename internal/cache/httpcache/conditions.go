package httpcache

import (
	"net/http"
	"strings"
)

// Conditions are the conditional fields of a GET or HEAD.
type Conditions struct{ IfMatch, IfUnmodifiedSince, IfNoneMatch, IfModifiedSince, IfRange string }

// Validators identify what is about to be sent. Either may be empty.
type Validators struct{ ETag, LastModified string }

// Status returns 412, 304 or 200, by the order of RFC 9110, section 13.2.2.
func (c *Conditions) Status(v Validators) int {
	switch {
	case c.IfMatch != "" && !listsTag(c.IfMatch, v.ETag, true),
		c.IfMatch == "" && compareDates(v.LastModified, c.IfUnmodifiedSince) == after:
		return http.StatusPreconditionFailed
	case c.IfNoneMatch != "" && listsTag(c.IfNoneMatch, v.ETag, false),
		c.IfNoneMatch == "" && compareDates(v.LastModified, c.IfModifiedSince) == notAfter:
		return http.StatusNotModified
	}
	return http.StatusOK
}

// AllowsRange reports whether If-Range is absent or holds.
func (c *Conditions) AllowsRange(v Validators) bool {
	return c.IfRange == "" || (c.IfRange == v.ETag && !strings.HasPrefix(v.ETag, "W/")) || c.IfRange == v.LastModified
}

func listsTag(list, tag string, strong bool) bool {
	if list == "*" {
		return true
	}
	for list != "" && tag != "" {
		var item string
		item, list = cutList(list)
		if strong && item == tag && !strings.HasPrefix(tag, "W/") ||
			!strong && strings.TrimPrefix(item, "W/") == strings.TrimPrefix(tag, "W/") {
			return true
		}
	}
	return false
}

type dateOrder int

const (
	unknown dateOrder = iota
	notAfter
	after
)

func compareDates(a, b string) dateOrder {
	if a == "" || b == "" {
		return unknown
	}
	first, firstErr := http.ParseTime(a)
	second, secondErr := http.ParseTime(b)
	switch {
	case firstErr != nil || secondErr != nil:
		return unknown
	case first.After(second):
		return after
	}
	return notAfter
}

// DerivedTag returns an entity tag for bytes that were made from those with tag.
func DerivedTag(tag, how string) string {
	if !strings.HasSuffix(tag, `"`) {
		return ""
	}
	return tag[:len(tag)-1] + "-" + how + `"`
}
