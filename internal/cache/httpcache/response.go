package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/wire"
)

// A Response is everything about an origin's response but its body. It is not changed once it is shared.
type Response struct {
	URL    string
	Status int
	Header Header // end to end, without Content-Length, Date and Age
	Vary   Header // the request's values of the fields that it varies on

	BornUnixMS                                   int64 // when its age was 0
	Lifetime, StaleWhileRevalidate, StaleIfError time.Duration
	NoTransform, Manifest                        bool
	// A slice holds the bytes from Offset of an object of TotalBytes. Both are 0 for a whole object.
	Offset, TotalBytes int64

	// Storable says that a shared cache may keep it, and give it to other requests that match.
	Storable bool
}

// Code is the stored form.
func (r *Response) Code(c *wire.Codec) {
	c.String(&r.URL)
	wire.Int(c, &r.Status)
	for _, h := range []*Header{&r.Header, &r.Vary} {
		wire.Length(c, h)
		for i := range *h {
			c.String(&(*h)[i].Name, &(*h)[i].Value)
		}
	}
	for _, n := range []*int64{&r.BornUnixMS, &r.Offset, &r.TotalBytes} {
		wire.Int(c, n)
	}
	for _, d := range []*time.Duration{&r.Lifetime, &r.StaleWhileRevalidate, &r.StaleIfError} {
		wire.Int(c, d)
	}
	for _, b := range []*bool{&r.NoTransform, &r.Manifest, &r.Storable} {
		c.Bool(b)
	}
}

// Defaults apply where the origin says nothing.
type Defaults struct{ Lifetime, StaleIfError time.Duration }

// An Exchange is one request to the origin and the head of its response.
type Exchange struct {
	URL              string
	Request, Header  Header
	Status           int
	SentAt, Received time.Time
}

// Response applies the rules of RFC 9111, sections 3 and 4.2. Only successes are
// stored: an error kept at the live edge would outlast its cause. Like nginx, it
// stores nothing that sets a cookie.
func (e *Exchange) Response(defaults Defaults) *Response {
	d := ParseDirectives(e.Header.Get("Cache-Control"))
	date, err := http.ParseTime(e.Header.Get("Date"))
	if err != nil {
		date = e.Received
	}
	stated, _ := cutList(e.Header.Get("Age"))
	// Date is rounded down to a second, which would use up the life of a live playlist.
	age := max(e.Received.Sub(date)-time.Second, deltaSeconds(stated)+e.Received.Sub(e.SentAt))
	r := &Response{
		URL: e.URL, Status: e.Status, Header: e.Header.Without("Content-Length", "Date", "Age"),
		BornUnixMS: e.Received.Add(-age).UnixMilli(), Lifetime: lifetime(e.Header, d, date, defaults.Lifetime), NoTransform: d.NoTransform,
	}
	if !d.MustRevalidate && !d.NoCache {
		r.StaleWhileRevalidate, r.StaleIfError = max(0, d.StaleWhileRevalidate), max(0, d.StaleIfError)
		if d.StaleIfError == Absent && d.SharedMaxAge == Absent { // s-maxage implies proxy-revalidate
			r.StaleIfError = defaults.StaleIfError
		}
	}
	r.Storable = (e.Status == http.StatusOK || e.Status == http.StatusPartialContent) &&
		!d.NoStore && !d.Private && e.Header.Get("Set-Cookie") == "" && !ParseDirectives(e.Request.Get("Cache-Control")).NoStore &&
		(e.Request.Get("Authorization") == "" || d.Public || d.SharedMaxAge != Absent || hasMustRevalidate(e.Header))
	for name := range strings.SplitSeq(e.Header.Get("Vary"), ",") {
		switch name = http.CanonicalHeaderKey(strings.TrimSpace(name)); {
		case name == "*":
			r.Storable = false
		case name != "" && name != "Accept-Encoding" && !strings.HasPrefix(name, "Cmcd-"): // the origin never sees the viewer's
			r.Vary = append(r.Vary, Field{name, e.Request.Get(name)})
		}
	}
	return r
}

// hasMustRevalidate tells it from proxy-revalidate, which does not allow storing an authorised response.
func hasMustRevalidate(h Header) bool {
	return strings.Contains(strings.ToLower(h.Get("Cache-Control")), "must-revalidate")
}

func lifetime(h Header, d Directives, date time.Time, fallback time.Duration) time.Duration {
	switch {
	case d.NoCache:
		return 0
	case d.SharedMaxAge != Absent:
		return d.SharedMaxAge
	case d.MaxAge != Absent:
		return d.MaxAge
	case !slices.ContainsFunc(h, func(f Field) bool { return f.Name == "Expires" }):
		return fallback
	}
	expires, err := http.ParseTime(h.Get("Expires"))
	if err != nil {
		return 0
	}
	return max(0, expires.Sub(date))
}

// Age returns how old the response is.
func (r *Response) Age(now time.Time) time.Duration {
	return time.Duration(max(0, now.UnixMilli()-r.BornUnixMS)) * time.Millisecond
}

// Staleness returns for how long it has been stale, which is negative while it is fresh.
func (r *Response) Staleness(now time.Time) time.Duration { return r.Age(now) - r.Lifetime }

// Satisfies reports whether it is fresh enough for a request to be answered without the origin.
func (r *Response) Satisfies(request *Directives, now time.Time) bool {
	return !request.NoCache && r.Staleness(now)+max(0, request.MinFresh) < 0 && (request.MaxAge == Absent || r.Age(now) < request.MaxAge)
}

// Selects reports whether a request has the field values that this response was chosen for.
func (r *Response) Selects(requestField func(name string) string) bool {
	return !slices.ContainsFunc(r.Vary, func(f Field) bool { return requestField(f.Name) != f.Value })
}

// Conditions returns the fields that ask the origin whether the response still holds.
func (r *Response) Conditions() (h Header) {
	if tag := r.Header.Get("Etag"); tag != "" {
		h = append(h, Field{"If-None-Match", tag})
	}
	if modified := r.Header.Get("Last-Modified"); modified != "" {
		h = append(h, Field{"If-Modified-Since", modified})
	}
	return h
}

// StrongDate returns Last-Modified if the object had stopped changing a second before it was sent, and else nothing.
func (r *Response) StrongDate() string {
	const settled = 2 * time.Second // an age is known to a second
	date := r.Header.Get("Last-Modified")
	if modified, err := http.ParseTime(date); err != nil || time.UnixMilli(r.BornUnixMS).Sub(modified) < settled {
		return ""
	}
	return date
}

// StrongValidator returns what proves that two slices are of one object, or is empty.
func (r *Response) StrongValidator() string {
	switch tag := r.Header.Get("Etag"); {
	case tag == "":
		return r.StrongDate()
	case strings.HasPrefix(tag, "W/"):
		return ""
	default:
		return tag
	}
}

// ExpiresFor returns the Expires to send with a Date of now and an Age, so that a cache downstream finds the same lifetime.
func (r *Response) ExpiresFor(now time.Time) string {
	if directives := strings.ToLower(r.Header.Get("Cache-Control")); r.Lifetime == 0 || strings.Contains(directives, "max-age") || strings.Contains(directives, "s-maxage") {
		return r.Header.Get("Expires")
	}
	return now.Add(r.Lifetime).UTC().Format(http.TimeFormat)
}

// NeedsValidation reports whether the origin must be asked for each request, even one that came while it was being fetched.
func (r *Response) NeedsValidation(now time.Time) bool {
	d := ParseDirectives(r.Header.Get("Cache-Control"))
	return d.NoCache || (r.Staleness(now) >= 0 && (d.MustRevalidate || d.SharedMaxAge != Absent))
}

// IsOtherThan reports whether a 304's entity tag shows that it speaks of another body.
func (r *Response) IsOtherThan(notModified Header) bool {
	own, theirs := r.Header.Get("Etag"), notModified.Get("Etag")
	return own != "" && theirs != "" && strings.TrimPrefix(own, "W/") != strings.TrimPrefix(theirs, "W/")
}

// Updated returns the stored fields with those of a 304 response in their place.
func (r *Response) Updated(notModified Header) Header {
	notModified = notModified.Without("Content-Length", "Content-Encoding", "Content-Range", "Content-Type")
	names := make([]string, len(notModified))
	for i, f := range notModified {
		names[i] = f.Name
	}
	return append(r.Header.Without(names...), notModified...)
}
