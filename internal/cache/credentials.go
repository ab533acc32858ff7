package cache

import (
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// The cache shares what was fetched with credentials, and only marks it as guarded. Whoever sends it to a viewer must
// first have the origin's word; see package guard.

// A Guard hears of fetches that had credentials. Its methods must not wait.
type Guard interface {
	// NoteAccepted says that the origin has just given r its object. sizeBytes is that of the body, or −1.
	NoteAccepted(r *Request, response *httpcache.Response, sizeBytes int64, askedAt time.Time)
	// NoteStored says that a guarded response for r is now held.
	NoteStored(r *Request, response *httpcache.Response)
}

// AccessField carries a response's httpcache.Access from one edge to its neighbour.
const AccessField = "Nearhit-Access"

// hasCredentials reports whether the origin could tell the flight's viewer from others, by what the edge would check.
func (f *flight) hasCredentials() bool {
	return f.hasToken || secret.InURL(f.url) || len(f.header.Credentials()) > 0
}

// isGuardable reports whether a body is video, or something that a manifest may name, such as a key.
// Anything else may differ between users in ways that no check of one byte would show.
func (f *flight) isGuardable(e *httpcache.Exchange, content manifest.Content, rules httpcache.Rules) bool {
	switch {
	case e.Status >= http.StatusMultipleChoices:
		return false
	case rules.MayGuess:
		return true
	case f.header.HasPlainCredentials():
		return false
	}
	return content != manifest.Page && (f.sizeBytes == keyBytes || !isWebText(e.Header.Get("Content-Type")))
}

func isWebText(contentType string) bool {
	contentType = strings.ToLower(contentType)
	return slices.ContainsFunc([]string{"text/html", "text/plain", "text/css", "javascript"}, func(kind string) bool {
		return strings.Contains(contentType, kind)
	})
}

// access says who may have the flight's response.
func (f *flight) access(isGuardable bool) httpcache.Access {
	r := f.response
	if f.neighbour != nil {
		return httpcache.ParseAccess(r.Header.Get(AccessField))
	} else if r.Status >= http.StatusMultipleChoices { // it is stored only if it concerns no viewer
		return httpcache.Access{Credentialed: f.hasCredentials() || f.address != f.url, Open: true}
	}
	// With no-cache, public only lets a cache keep it between checks. And a CDN checks its tokens before a cache
	// of its own, for which the origin may well say public.
	isPublic := r.Public && r.Lifetime > 0 && !secret.IsSignedCookie(f.header.Get("Cookie"))
	mayNeedCredentials := f.hasCredentials() && !isPublic
	wasGuarded := f.stale != nil && f.stale.Response.IsGuarded()
	isGuarded := f.hasToken || (mayNeedCredentials && (isGuardable || wasGuarded))
	return httpcache.Access{
		Credentialed: mayNeedCredentials || f.address != f.url,
		HadToken:     f.hasToken,
		Open:         !isGuarded,
	}
}

// mayConcernViewer reports whether an error or a redirect may be the origin's answer to these very credentials.
func (f *flight) mayConcernViewer() bool {
	isVideo := f.listed || manifest.NamedLikeMedia(f.url, "") || manifest.NamedLike(f.url)
	wasGuarded := f.stale != nil && f.stale.Response.IsGuarded()
	return wasGuarded || (isVideo && !f.response.Public && f.hasCredentials())
}

// mayLockOut reports whether a stored response may be the origin's refusal of someone who lacked r's credentials.
func (r *Request) mayLockOut(response *httpcache.Response) bool {
	refusals := []int{
		http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect,
		http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusNotFound,
	}
	if response.Status < http.StatusFound || !slices.Contains(refusals, response.Status) || response.Credentialed {
		return false
	}
	return r.HasToken || len(r.Header().Credentials()) > 0
}

// keepSecretsOff takes out the fields whose URLs may hold a token. A redirect cannot do without its own, and is not
// stored.
func (f *flight) keepSecretsOff() {
	r := f.response
	holdsSecret := func(field httpcache.Field) bool {
		if field.Name != "Location" && field.Name != "Content-Location" && field.Name != "Link" {
			return false
		}
		return secret.BlankURL(field.Value) != field.Value || f.repeatsToken([]byte(field.Value))
	}
	switch {
	case !r.Storable || !slices.ContainsFunc(r.Header, holdsSecret):
	case r.Status/100 == 3:
		r.Refuse(httpcache.Personal)
	default:
		r.Header = slices.DeleteFunc(slices.Clone(r.Header), holdsSecret)
	}
}

// asRequest returns what the flight has asked for.
func (f *flight) asRequest() *Request {
	header := f.header
	return &Request{
		Address:  f.address,
		URL:      f.url,
		HasToken: f.hasToken,
		Place:    f.place,
		Header:   func() httpcache.Header { return header },
	}
}

func (f *flight) tellAccepted(askedAt time.Time) {
	r := f.response
	if guard := f.cache.Guard; guard != nil && f.neighbour == nil && r.Storable && r.IsGuarded() {
		guard.NoteAccepted(f.asRequest(), r, f.sizeBytes, askedAt)
	}
}

func (f *flight) tellStored() {
	if guard := f.cache.Guard; guard != nil && f.response.IsGuarded() {
		guard.NoteStored(f.asRequest(), f.response)
	}
}

// MarkOpen lifts the guard from what is stored for a URL, as far as it is the object that the origin gives to anyone.
func (c *Cache) MarkOpen(url string, isSame func(*Entry) bool) {
	for _, key := range c.Store.Family(url) {
		c.amend(key, func(o *store.Object, r *httpcache.Response) bool {
			r.Credentialed = false
			return o.Response.IsGuarded() && !r.HadToken && isSame(storedEntry(o))
		})
	}
}

// amend changes a stored response, unless change reports false.
func (c *Cache) amend(key store.Key, change func(*store.Object, *httpcache.Response) bool) {
	if o := c.Store.Get(key); o != nil {
		defer o.Close()
		if changed := *o.Response; change(o, &changed) {
			c.Store.Refresh(o, &changed)
		}
	}
}

// HasMirrors reports whether a file in a URL's folder has come with two entity tags for the same bytes.
func (c *Cache) HasMirrors(url string) bool {
	_, found := c.mirrored.Get(folderOf(url))
	return found
}

// noteMirrors takes the version of a body that has been fetched again.
func (f *flight) noteMirrors(version store.Version) {
	if f.stale != nil && f.stale.Version == version && f.stale.Response.IsOtherThan(f.response.Header) {
		f.cache.mirrored.Add(folderOf(f.url), struct{}{}, 1)
	}
}

func folderOf(url string) string {
	file, _, _ := strings.Cut(url, "?")
	return path.Dir(file)
}
