package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
)

// Rules are what the operator, and what is known of the object, add to the origin's word.
type Rules struct {
	// MayGuess allows Lifetime for a success that states none. Without it, such a response is not stored.
	MayGuess               bool
	Lifetime, StaleIfError time.Duration
	// IgnoreSetCookie drops the origin's cookies. IgnoreCacheControl takes the origin to have said nothing on caching.
	IgnoreSetCookie, IgnoreCacheControl bool
	// Guardable says that the origin can be asked about each viewer, so that the request's credentials do not keep it
	// out.
	Guardable bool
}

// An Exchange is one request to the origin and the head of its response.
type Exchange struct {
	URL              string
	Request, Header  Header
	Status           int
	SentAt, Received time.Time
}

// Response applies the rules of RFC 9111, sections 3 and 4.2, and of RFC 9213. Like nginx, it stores nothing that sets
// a cookie.
func (e *Exchange) Response(rules Rules) *Response {
	// The age comes from Age and our own clock alone, as section 4.2.3 allows, so that a wrong clock at the origin does
	// no harm.
	statedAge, _ := cutList(e.Header.Get("Age"))
	r := &Response{
		URL:         secret.BlankURL(e.URL),
		Status:      e.Status,
		Header:      e.Header.Without("Content-Length", "Age"),
		Storable:    true,
		BornUnixMS:  e.SentAt.Add(-deltaSeconds(statedAge)).UnixMilli(),
		AskedUnixMS: e.SentAt.UnixMilli(),
		NoTransform: ParseDirectives(e.Header.Get("Cache-Control")).NoTransform,
		MayLackCORS: e.Request.Get("Origin") == "" && e.Header.Get("Access-Control-Allow-Origin") == "",
	}
	date, dated := parseDate(e.Header.Get("Date"))
	if !dated {
		date = e.Received
		r.Header.Set("Date", date.UTC().Format(http.TimeFormat)) // RFC 9110, section 6.6.1
	}
	if rules.IgnoreSetCookie {
		r.Header.Delete("Set-Cookie")
	}
	d := ParseDirectives("")
	r.Guessed = true
	if !rules.IgnoreCacheControl {
		var targeted, stated bool
		d, targeted = sharedDirectives(e.Header, date)
		r.NoTransform, r.Public = r.NoTransform || d.NoTransform, d.Public
		r.Lifetime, stated = d.lifetime()
		if !stated && !targeted {
			r.Lifetime, stated = expiresLifetime(e.Header, date)
		}
		r.Guessed = !stated
		if r.Guessed { // only a stated lifetime outweighs these
			general := ParseDirectives(e.Header.Get("Cache-Control"))
			d.Private = d.Private || general.Private
			d.NoStore = d.NoStore || general.NoStore
		}
	}
	if r.Guessed {
		r.Lifetime = rules.Lifetime
	}
	r.noCache = d.NoCache
	r.mustRevalidate = d.MustRevalidate || d.ProxyRevalidate || d.SharedMaxAge != Absent
	if !d.MustRevalidate && !d.ProxyRevalidate && !d.NoCache {
		r.StaleWhileRevalidate = max(0, d.StaleWhileRevalidate)
		r.StaleIfError = max(0, d.StaleIfError)
		if d.StaleIfError == Absent && d.SharedMaxAge == Absent && e.succeeded() { // s-maxage implies proxy-revalidate
			r.StaleIfError = rules.StaleIfError
		}
	}
	if why := e.refusal(r, &d, rules); why != "" {
		r.Refuse(why)
	}
	e.readVary(r)
	return r
}

func (e *Exchange) succeeded() bool {
	return e.Status == http.StatusOK || e.Status == http.StatusPartialContent
}

// These answer one request's conditions or range, and say nothing of the object.
var requestBoundStatuses = []int{
	http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable,
}

func (e *Exchange) refusal(r *Response, d *Directives, rules Rules) Refusal {
	switch {
	case !e.succeeded() && (r.Guessed || r.Lifetime == 0 || slices.Contains(requestBoundStatuses, e.Status)),
		d.MustUnderstand && http.StatusText(e.Status) == "":
		return BadStatus
	case ParseDirectives(e.Request.Get("Cache-Control")).NoStore:
		return RequestNoStore
	case d.NoStore || d.Private:
		return Private
	case r.Header.Get("Set-Cookie") != "":
		return SetsCookie
	case r.Guessed && !rules.MayGuess:
		return NoLifetime
	case e.Request.HasPlainCredentials() && !d.Public && !rules.Guardable:
		return Authorized
	}
	return ""
}

func (e *Exchange) readVary(r *Response) {
	for name := range strings.SplitSeq(e.Header.Get("Vary"), ",") {
		name = http.CanonicalHeaderKey(strings.TrimSpace(name))
		switch {
		case name == "*":
			r.Refuse(VariesOnAll)
		case name != "" && name != "Accept-Encoding" && !strings.HasPrefix(name, "Cmcd-"):
			// the origin never sees the viewer's
			r.VaryOn(name, e.Request)
		}
	}
	// The rest is what origins forget to say.
	if allowed := e.Header.Get("Access-Control-Allow-Origin"); allowed != "" && allowed == e.Request.Get("Origin") {
		r.VaryOn("Origin", e.Request)
	}
	// one viewer's refusal must not lock out the others
	if e.Status == http.StatusUnauthorized || e.Status == http.StatusForbidden {
		for _, name := range []string{"Authorization", "Cookie", "Origin", "Referer"} {
			r.VaryOn(name, e.Request)
		}
	}
}

// lifetime reports false if the directives state none.
func (d *Directives) lifetime() (time.Duration, bool) {
	switch {
	case d.NoCache:
		return 0, true
	case d.SharedMaxAge != Absent:
		return d.SharedMaxAge, true
	}
	return max(0, d.MaxAge), d.MaxAge != Absent
}

// expiresLifetime reports false if there is no Expires. One that is no date lies in the past.
func expiresLifetime(h Header, date time.Time) (time.Duration, bool) {
	if expires, ok := parseDate(h.Get("Expires")); ok {
		return max(0, expires.Sub(date)), true
	}
	return 0, slices.ContainsFunc(h, func(f Field) bool { return f.Name == "Expires" })
}

// parseDate takes the three forms of RFC 9110, section 5.6.7, in any letter case, and nothing looser.
func parseDate(text string) (time.Time, bool) {
	afterWeekday := func(date string) string { return date[strings.IndexByte(date, ' ')+1:] }
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		if date, err := time.Parse(layout, strings.ToUpper(text)); err == nil {
			return date, strings.EqualFold(afterWeekday(date.Format(layout)), afterWeekday(text))
		}
	}
	return time.Time{}, false
}
