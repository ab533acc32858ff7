package cache

import (
	"bytes"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
)

const (
	// These apply where the origin gives no lifetime. An encoder that restarts uses its names again.
	manifestLifetime, liveSegmentLifetime = time.Minute, 5 * time.Minute
	// missingLifetime caps that of an error for what may be a live segment that is not there yet.
	missingLifetime = time.Second
)

// A Policy is the operator's word on what is stored. Its patterns match an object's path as viewers ask for it, and may
// be nil.
type Policy struct {
	// Lifetime and StaleIfError apply where the origin says nothing. Lifetime is only for media, and for GuessPaths.
	Lifetime, StaleIfError              time.Duration
	GuessPaths                          *regexp.Regexp
	IgnoreSetCookie, IgnoreCacheControl *regexp.Regexp
	// IgnoredParameters are left out of cache keys, so a response that repeats one is not shared.
	IgnoredParameters []string
	Tokens            *token.Rules // likewise; may be nil
}

// Rules returns those for an object with a path and a content.
func (p *Policy) Rules(path string, content manifest.Content, live bool) httpcache.Rules {
	matches := func(pattern *regexp.Regexp) bool { return pattern != nil && pattern.MatchString(path) }
	rules := httpcache.Rules{
		MayGuess:           content == manifest.Media || content == manifest.Manifest || matches(p.GuessPaths),
		Lifetime:           p.Lifetime,
		StaleIfError:       p.StaleIfError,
		IgnoreSetCookie:    matches(p.IgnoreSetCookie),
		IgnoreCacheControl: matches(p.IgnoreCacheControl),
	}
	if content == manifest.Manifest {
		rules.Lifetime = min(rules.Lifetime, manifestLifetime)
	} else if live {
		rules.Lifetime = min(rules.Lifetime, liveSegmentLifetime)
	}
	return rules
}

func (f *flight) isLive() bool { return f.place.Live || f.cache.broadcasts.stemOf(f.url).live }

// judge makes the flight's response from the head that has come.
func (f *flight) judge(e *httpcache.Exchange, content manifest.Content) {
	c := f.cache
	name := c.Origins.Name(f.url)
	rules := c.policy.Load().Rules(name[max(0, strings.IndexByte(name, '/')):], content, f.isLive())
	rules.Guardable = f.isGuardable(e, content, rules)
	r := e.Response(rules)
	f.response = r
	r.Media = content == manifest.Media
	r.Span = f.span
	if !f.bypass {
		r.Access = f.access(rules.Guardable)
	}
	if f.stale != nil && r.Status < http.StatusMultipleChoices {
		old := f.stale.Response
		r.Preloaded = old.Preloaded
		r.Omitted = old.Omitted
		r.Holders = old.Holders
		r.OpenedByOperator = old.OpenedByOperator
		if old.Preloaded && !old.IsGuarded() && r.IsGuarded() && !f.preloads {
			r.Refuse(httpcache.RequestNoStore) // one viewer's cookie must not lock a title for the others at sea
		}
	}
	if f.neighbour != nil {
		r.AskedUnixMS = r.BornUnixMS
		r.Header.Delete(AccessField)
	}
	// A viewer's own Accept-Encoding is passed on only for an unhurried request. Any viewer can take a body that is not
	// encoded.
	if f.header.Get("Accept-Encoding") != "" && r.Header.Get("Content-Encoding") != "" {
		r.VaryOn("Accept-Encoding", f.header)
	}
	// Nothing says that these are the same for all.
	if content == manifest.Manifest && (r.Lifetime == 0 || r.Guessed) {
		r.VaryOnCredentials(f.header)
	} else if content != manifest.Media && r.Lifetime == 0 {
		r.VaryOn("Cookie", f.header)
	}
	switch succeeded := r.Status == http.StatusOK || r.Status == http.StatusPartialContent; {
	case f.bypass:
		r.Storable = false
	case content == manifest.Page: // it says nothing of the object, and no cache downstream may keep it either
		r.Storable, r.Refusal = false, httpcache.Page
		r.Header = append(r.Header.Without("Cache-Control", "Expires", "Etag", "Last-Modified"), httpcache.Field{
			Name:  "Cache-Control",
			Value: "no-store",
		})
	case !succeeded:
		f.judgeError()
	case r.Status == http.StatusOK && c.broadcasts.isGrowing(f.url):
		r.Lifetime, r.StaleWhileRevalidate = 0, 0 // more is to come
	}
	f.keepSecretsOff()
	if r.Storable &&
		slices.ContainsFunc(r.Header, func(field httpcache.Field) bool { return f.repeatsToken([]byte(field.Value)) }) {
		r.Refuse(httpcache.Personal)
	}
}

// judgeError is for any status but success.
func (f *flight) judgeError() {
	r := f.response
	onDemand := f.place.Title != 0 && !f.isLive()
	switch {
	case f.address != f.url, f.mayConcernViewer(): // it may be about credentials, which the key leaves out
		r.Refuse(httpcache.BadStatus)
	case f.background,
		origin.IsFailure(r.Status) && f.stale != nil && f.stale.Response.Status < http.StatusMultipleChoices:
		r.Refuse(httpcache.BadStatus) // a viewer gets an attempt of its own, and a stale copy is worth more
	}
	mayAppear := f.isLive() || manifest.NamedLikeMedia(f.url, "") || manifest.NamedLike(f.url)
	if r.Status >= http.StatusBadRequest && !r.Guessed && !onDemand && mayAppear &&
		r.Status != http.StatusRequestedRangeNotSatisfiable {
		r.LimitLifetime(missingLifetime)
	}
}

// repeatsToken reports whether a text of the response has a parameter that the key leaves out, or the value of one.
func (f *flight) repeatsToken(text []byte) bool {
	names := f.cache.IgnoredParameters
	const minTokenBytes = 6 // a shorter one could be there by chance
	_, own := f.cache.Tokens.Cut(f.address)
	if f.cache.Tokens.InText(text) ||
		slices.ContainsFunc(own.Values(), func(value string) bool {
			return len(value) >= 2*minTokenBytes && bytes.Contains(text, []byte(value))
		}) {
		return true
	} else if len(names) == 0 {
		return false
	}
	_, query, _ := strings.Cut(f.address, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(parameter, "=")
		if !slices.Contains(names, name) || len(value) < minTokenBytes {
			continue
		}
		decoded, err := url.QueryUnescape(value)
		if bytes.Contains(text, []byte(value)) || (err == nil && bytes.Contains(text, []byte(decoded))) {
			return true
		}
	}
	return secret.HasParameter(text, names)
}

// holdsCredentials reports whether a manifest has anything that must not reach the disk.
func (f *flight) holdsCredentials(text []byte) bool {
	path, _, _ := strings.Cut(f.url, "?")
	return secret.InText(text, f.cache.IgnoredParameters) || secret.Blank(path) != path || repeatsQuery(f.url, text)
}

func repeatsQuery(url string, text []byte) bool {
	_, query, _ := strings.Cut(url, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		if parameter != "" && bytes.Contains(text, []byte(parameter)) {
			return true
		}
	}
	return false
}
