package httpcache

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/wire"
)

// A Response is everything about an origin's response but its body. It is not changed once it is shared.
type Response struct {
	URL    string // without its query and credentials
	Status int
	Header Header // end to end, without Content-Length and Age
	Vary   Header // digests of the request's values of the fields that it varies on

	BornUnixMS                                   int64 // when its age was 0
	Lifetime, StaleWhileRevalidate, StaleIfError time.Duration
	NoTransform, Manifest                        bool
	// A slice holds the bytes from Offset of an object of TotalBytes. Both are 0 for a whole object.
	Offset, TotalBytes int64

	// Storable says that a shared cache may keep it, and give it to other requests that match.
	Storable bool

	// These are zero in files of the first release.
	AskedUnixMS int64  // when the request for it, or the last that confirmed it, was sent
	Span        string // the range that it answers, such as "0-99", unless it is a whole object or a slice
	Media       bool   // it is known to be audio, video or subtitles
	// MayLackCORS says that it has no CORS field, but was asked for without Origin. Many origins then leave out Vary
	// too.
	MayLackCORS bool
	Access
	// Preloaded says that the operator wants it served for as long as the origin is away, however stale it is.
	Preloaded bool
	// Omitted are the IDs of the renditions that were not preloaded with a manifest. Only releases that kept no record
	// of a title wrote it.
	Omitted []string

	// OpenedByOperator says that a preloaded response is for everyone, whatever the origin says.
	OpenedByOperator bool
	// Holders are digests of the credentials that it was preloaded with. Whoever has them may have it while the origin
	// is away.
	Holders []string

	// These are not stored.
	Refusal Refusal // why it is not Storable
	// Guessed says that the origin stated no lifetime.
	Guessed bool
	// Incomparable says that its text may rightly differ from what the origin has now, as that of a live manifest does.
	Incomparable bool
	// Public says that the origin has said so.
	Public                  bool
	noCache, mustRevalidate bool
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
	wire.Int(c, &r.AskedUnixMS)
	c.String(&r.Span)
	c.Bool(&r.Media)
	c.Bool(&r.MayLackCORS)
	c.Bool(&r.Credentialed)
	c.Bool(&r.Preloaded)
	wire.Length(c, &r.Omitted)
	for i := range r.Omitted {
		c.String(&r.Omitted[i])
	}
	c.Bool(&r.HadToken)
	c.Bool(&r.Open)
	c.Bool(&r.OpenedByOperator)
	wire.Length(c, &r.Holders)
	for i := range r.Holders {
		c.String(&r.Holders[i])
	}
}

// Age returns how old the response is. After the clock has gone back past its birth, it counts as just stale.
func (r *Response) Age(now time.Time) time.Duration {
	const slackMS = 1000
	// now may be when a slow request began
	if r.BornUnixMS > now.UnixMilli()+slackMS && r.BornUnixMS > time.Now().UnixMilli()+slackMS {
		return r.Lifetime
	}
	return time.Duration(max(0, now.UnixMilli()-r.BornUnixMS)) * time.Millisecond
}

// Staleness returns for how long it has been stale, which is negative while it is fresh.
func (r *Response) Staleness(now time.Time) time.Duration { return r.Age(now) - r.Lifetime }

// Satisfies reports whether it is fresh enough for a request to be answered without the origin.
func (r *Response) Satisfies(request *Directives, now time.Time) bool {
	return !request.NoCache && r.Staleness(now)+max(0, request.MinFresh) < 0 &&
		(request.MaxAge == Absent || r.Age(now) < request.MaxAge)
}

// Selects reports whether a request has the field values that this response was chosen for.
func (r *Response) Selects(requestField func(name string) string) bool {
	return !slices.ContainsFunc(r.Vary, func(f Field) bool {
		value := requestField(f.Name)
		// the first release stored the values themselves
		return varyDigest(value) != f.Value && (value != f.Value || strings.HasPrefix(value, digestMark))
	})
}

const digestMark = "\x00"

// varyDigest keeps values such as cookies off the disk.
func varyDigest(value string) string {
	if value == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(value))
	return digestMark + string(sum[:16])
}

// VaryOn makes the response fit only requests that have the same value of a field.
func (r *Response) VaryOn(name string, request Header) {
	if !slices.ContainsFunc(r.Vary, func(f Field) bool { return f.Name == name }) {
		r.Vary.Add(name, varyDigest(request.Get(name)))
	}
}

// VaryOnCredentials makes the response fit only requests with the same cookies, and the same tokens in their header.
func (r *Response) VaryOnCredentials(request Header) {
	r.VaryOn("Cookie", request)
	for _, f := range request.Credentials() {
		r.VaryOn(f.Name, request)
	}
}

// VariesOnCredentials reports whether it fits only requests with the credentials that it was asked for with.
func (r *Response) VariesOnCredentials() bool {
	return slices.ContainsFunc(r.Vary, func(f Field) bool { return f.Value != "" && secret.MayBeCredential(f.Name) })
}

// Refuse keeps the response from being stored or shared. The first reason stays.
func (r *Response) Refuse(why Refusal) {
	if r.Storable {
		r.Storable, r.Refusal = false, why
	}
}

// LimitLifetime holds for caches downstream too. The validators go, because those made from
// a file's time miss a change within the same second, and so does the origin's Date, for players set their clocks by
// it.
func (r *Response) LimitLifetime(limit time.Duration) {
	r.Lifetime = min(r.Lifetime, limit)
	r.StaleWhileRevalidate = 0
	r.StaleIfError = 0
	d := ParseDirectives(r.Header.Get("Cache-Control"))
	value := fmt.Sprintf("max-age=%d", r.Lifetime/time.Second)
	for _, kept := range []struct {
		set  bool
		name string
	}{
		{d.NoStore, "no-store"},
		{d.NoCache, "no-cache"},
		{d.Private || (r.IsPersonal() && !d.NoStore), "private"},
		{d.NoTransform, "no-transform"},
		{d.MustRevalidate, "must-revalidate"},
		{d.ProxyRevalidate, "proxy-revalidate"},
	} {
		if kept.set {
			value += ", " + kept.name
		}
	}
	r.Header = r.Header.Without(slices.Concat(FreshnessFields, []string{"Etag", "Last-Modified", "Date"})...)
	r.Header.Add("Cache-Control", value)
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
	sentAt, dated := parseDate(r.Header.Get("Date")) // by the origin's own clock, right or wrong
	if !dated {
		sentAt = time.UnixMilli(r.BornUnixMS)
	}
	if modified, ok := parseDate(date); !ok || sentAt.Sub(modified) < settled {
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

// ExpiresFor returns the Expires to send. Without the origin's Date it moves with now, so that a cache downstream finds
// the same lifetime.
func (r *Response) ExpiresFor(now time.Time) string {
	directives := strings.ToLower(r.Header.Get("Cache-Control"))
	if r.Lifetime == 0 || r.Header.Get("Date") != "" || strings.Contains(directives, "max-age") ||
		strings.Contains(directives, "s-maxage") {
		return r.Header.Get("Expires")
	}
	return now.Add(r.Lifetime).UTC().Format(http.TimeFormat)
}

// NeedsValidation reports whether the origin must be asked for each request, even one that came while it was being
// fetched.
func (r *Response) NeedsValidation(now time.Time) bool {
	return r.noCache || (r.Staleness(now) >= 0 && r.mustRevalidate)
}

// IsOtherThan reports whether a 304's entity tag shows that it speaks of another body.
func (r *Response) IsOtherThan(notModified Header) bool {
	own, theirs := r.Header.Get("Etag"), notModified.Get("Etag")
	return theirs != "" && strings.TrimPrefix(own, "W/") != strings.TrimPrefix(theirs, "W/")
}

// Updated returns the stored fields with those of a 304 response in their place.
func (r *Response) Updated(notModified Header) Header {
	notModified = notModified.Without("Content-Length", "Content-Encoding", "Content-Range")
	names := []string{"Date"} // the old one must not date the new Expires
	for _, f := range notModified {
		names = append(names, f.Name)
	}
	return append(r.Header.Without(names...), notModified...)
}

// IsPersonal reports whether it was made for one viewer, or for one set of credentials.
func (r *Response) IsPersonal() bool {
	return !r.Storable || slices.ContainsFunc(r.Vary, func(f Field) bool { return f.Value != "" && f.Name != "Origin" })
}
