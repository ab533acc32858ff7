package httpcache

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var noon = time.Date(2030, 5, 6, 12, 0, 0, 0, time.UTC)

// lines makes a header of "Name: value" lines.
func lines(text string) (h Header) {
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
		h.Add(http.CanonicalHeaderKey(name), value)
	}
	return h
}

func respond(status int, request, header string, rules Rules) *Response {
	return (&Exchange{
		URL:      "http://a/b",
		Request:  lines(request),
		Header:   lines(header),
		Status:   status,
		SentAt:   noon,
		Received: noon,
	}).Response(rules)
}

func TestFreshnessAndRefusals(t *testing.T) {
	const hour = "Cache-Control: max-age=3600\n"
	for _, c := range []struct {
		status          int
		request, header string
		rules           Rules
		freshSec        int
		refusal         Refusal
	}{
		{refusal: NoLifetime},
		{rules: Rules{MayGuess: true, Lifetime: time.Minute}, freshSec: 60},
		{header: hour + "Age: 600", freshSec: 3000},
		{header: hour + "Date: Mon, 06 May 2030 09:00:00 GMT", freshSec: 3600},
		{header: "Date: Mon, 06 May 2030 09:00:00 GMT\nExpires: Mon, 06 May 2030 09:00:07 GMT", freshSec: 7},
		{header: "Expires: Monday, 06-May-30 12:00:09 GMT", freshSec: 9},
		{header: "Expires: Mon, 06 May 2030 13:00:00 UTC"},
		{header: "Cache-Control: max-age=5, S-MAXAGE=9", freshSec: 9},
		{header: `Cache-Control: x="max-age=99, y", max-age=4`, freshSec: 4},
		{header: hour + "CDN-Cache-Control: private", refusal: Private},
		{header: hour + "CDN-Cache-Control: No-Store", refusal: Private},
		{header: "Cache-Control: no-store\nCDN-Cache-Control: max-age=8", freshSec: 8},
		{header: hour + `CDN-Cache-Control: max-age="8"`, freshSec: 3600},
		{header: hour + "CDN-Cache-Control: max-age=8, &&", freshSec: 3600},
		{header: hour + "CDN-Cache-Control: private, max-age=1.5", refusal: Private},
		{
			header:  "Cache-Control: private\nCDN-Cache-Control: stale-if-error=9",
			rules:   Rules{MayGuess: true},
			refusal: Private,
		},
		{header: `Cache-Control: max-age=9, x="a\"b", private`, refusal: Private},
		{header: hour + "Surrogate-Control: no-store", refusal: Private},
		{header: hour + "Surrogate-Control: no-store;another, max-age=11+60", freshSec: 11},
		{header: "Cache-Control: private\nSurrogate-Control: max-age=11", refusal: Private},
		{header: hour + "X-Accel-Expires: 0", refusal: Private},
		{header: "X-Accel-Expires: 12", freshSec: 12},
		{header: "X-Accel-Expires: @1904299213", freshSec: 13},
		{header: hour + "Set-Cookie: a=b", refusal: SetsCookie},
		{header: hour + "Set-Cookie: a=b", rules: Rules{IgnoreSetCookie: true}, freshSec: 3600},
		{
			header:   "Cache-Control: private",
			rules:    Rules{IgnoreCacheControl: true, MayGuess: true, Lifetime: time.Minute},
			freshSec: 60,
		},
		{header: hour + "Vary: a, *", refusal: VariesOnAll},
		{header: hour, request: "Authorization: x", refusal: Authorized},
		{header: "Cache-Control: public, s-maxage=3", request: "Authorization: x", freshSec: 3},
		{header: "Cache-Control: s-maxage=3", request: "Cookie: x", freshSec: 3, refusal: Authorized},
		{header: hour, request: "Cache-Control: no-store", refusal: RequestNoStore},
		{status: 410, header: hour, freshSec: 3600},
		{status: 308, header: hour, freshSec: 3600},
		{status: 404, rules: Rules{MayGuess: true, Lifetime: time.Minute}, refusal: BadStatus},
		{status: 412, header: hour, refusal: BadStatus},
		{status: 599, header: "Cache-Control: max-age=9, must-understand", refusal: BadStatus},
	} {
		r := respond(cmp.Or(c.status, 200), c.request, c.header, c.rules)
		freshSec := int(-r.Staleness(noon).Seconds())
		if r.Refusal != c.refusal || r.Storable != (c.refusal == "") || (r.Storable && freshSec != c.freshSec) {
			t.Errorf("%+v: fresh for %d s, refusal %q", c, freshSec, r.Refusal)
		}
	}
}

func TestVaryKeepsADigestAndNotTheValue(t *testing.T) {
	r := respond(200, "Cookie: id=s3cr3t", "Cache-Control: max-age=9\nVary: cookie", Rules{})
	if strings.Contains(r.Vary.Get("Cookie"), "s3cr3t") || !r.IsPersonal() {
		t.Errorf("%+v", r)
	}
	for cookie, want := range map[string]bool{
		"id=s3cr3t":          true,
		"id=other":           false,
		"":                   false,
		r.Vary.Get("Cookie"): false,
	} {
		if r.Selects(lines("").Get) || r.Selects(Header{{"Cookie", cookie}}.Get) != want {
			t.Errorf("the cookie %q must select it: %v", cookie, want)
		}
	}
}

func TestLimitedLifetimeHoldsDownstream(t *testing.T) {
	r := respond(200, "", "CDN-Cache-Control: max-age=600\nX-Accel-Expires: 600\nExpires: 0\nEtag: \"1\"", Rules{})
	r.LimitLifetime(2 * time.Second)
	if !slices.Equal(r.Header, lines("Cache-Control: max-age=2")) || r.Lifetime != 2*time.Second {
		t.Errorf("%+v", r)
	}
}

func TestConditionsInTheirOrder(t *testing.T) {
	const before, at = "Sun, 05 May 2030 12:00:00 GMT", "Mon, 06 May 2030 12:00:00 GMT"
	for c, want := range map[Conditions]int{
		{}:                            200,
		{IfNoneMatch: `"a,b", W/"1"`}: 304,
		{IfNoneMatch: `"2"`, IfModifiedSince: at}:       200,
		{IfModifiedSince: at}:                           304,
		{IfModifiedSince: before}:                       200,
		{IfMatch: `W/"1"`}:                              412,
		{IfMatch: "*", IfUnmodifiedSince: before}:       200,
		{IfUnmodifiedSince: before, IfNoneMatch: `"1"`}: 412,
	} {
		if got := c.Status(Validators{`"1"`, at}); got != want {
			t.Errorf("%+v: %d, want %d", c, got, want)
		}
	}
}

func TestRangeReadsBackAndStaysWithinItsObject(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`bytes=[0-9]{0,3}-[0-9]{0,3}`).Draw(t, "range")
		sizeBytes := rapid.Int64Range(0, 1000).Draw(t, "size")
		r, ok := ParseRange(text)
		if !ok {
			return
		}
		if again, ok := ParseRange("bytes=" + r.String()); !ok || again != r {
			t.Fatalf("%+v reads back as %+v", r, again)
		}
		offset, length := r.Within(sizeBytes)
		if offset < 0 || length < 0 || (length > 0 && offset+length > sizeBytes) {
			t.Fatalf("%d bytes from %d", length, offset)
		}
	})
}

func FuzzFields(f *testing.F) {
	for _, seed := range []string{
		"max-age=5, private", "max-age=1+2;nearhit", "@99", "Mon, 06 May 2030 12:00:00 GMT", "bytes=1-2", "bytes 1-2/*",
		`W/"a", "b"`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, name := range append([]string{"Age", "Date", "Vary", "Last-Modified"}, FreshnessFields...) {
			r := (&Exchange{Header: Header{{name, value}}, Status: 200, SentAt: noon, Received: noon}).Response(Rules{})
			r.StrongDate()
			if r.Lifetime < 0 || r.Age(noon) < 0 || (r.Storable && r.Guessed) {
				t.Errorf("%s: %+v", name, r)
			}
		}
		offset, length, totalBytes, ok := ParseContentRange(value)
		if ok && (offset < 0 || length < 1 || (totalBytes >= 0 && offset+length > totalBytes)) {
			t.Errorf("%d bytes from %d of %d", length, offset, totalBytes)
		}
		(&Conditions{value, value, value, value, value}).Status(Validators{`"1"`, value})
	})
}
