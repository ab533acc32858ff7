package guard

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
)

// credentialsOf returns each cookie, field, parameter and token by which the origin may tell r's viewer from others.
func (g *Guard) credentialsOf(r *cache.Request) (items []string) {
	for _, f := range r.Header().Credentials() {
		if f.Name != "Cookie" {
			items = append(items, f.Name+": "+f.Value)
			continue
		}
		for cookie := range strings.SplitSeq(f.Value, ";") {
			items = append(items, "Cookie: "+strings.TrimSpace(cookie))
		}
	}
	if r.Address != r.URL || !mayBeOpen(r) {
		address := fileOf(r.Address)
		_, token := g.cache.Tokens.Cut(address)
		items = append(append(items, parametersOf(address)...), token.InPath()...)
		items = append(items, "a token in the URL") // it may be in a part of the path that the key keeps
	}
	slices.Sort(items)
	return items
}

func parametersOf(url string) []string {
	_, query, _ := strings.Cut(url, "?")
	return slices.Sorted(strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }))
}

func withSortedQuery(url string) string {
	path, query, _ := strings.Cut(url, "?")
	if query == "" {
		return path
	}
	return path + "?" + strings.Join(parametersOf(url), "&")
}

// Digests returns r's credentials in a form that may be stored, as httpcache.Response.Holders.
func (g *Guard) Digests(r *cache.Request) (digests []string) {
	for _, item := range g.credentialsOf(r) {
		sum := sha256.Sum256([]byte(item))
		digests = append(digests, string(sum[:16]))
	}
	return digests
}

// holdsAll reports whether r has all of the credentials with those digests. It may have further cookies.
func (g *Guard) holdsAll(r *cache.Request, digests []string) bool {
	own := g.Digests(r)
	return len(digests) > 0 &&
		!slices.ContainsFunc(digests, func(digest string) bool { return !slices.Contains(own, digest) })
}
