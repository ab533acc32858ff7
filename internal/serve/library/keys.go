// Package library holds the parts that requests and background work share. Each has one job, and none knows a viewer's
// state.
//
//	Keys        turn URLs into cache keys, and those into requests in a viewer's name
//	Manifests   learn manifests, and make the text that viewers get
//	Shapes      read what a segment's own bytes say
//	Inquiries   ask the origin small questions
//	Neighbours  fetch from the other edges of a fleet
//	Purger      removes objects
//
// All are safe for concurrent use.
package library

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
)

// Keys know what a cache key leaves out.
type Keys struct {
	origins *origin.Client
	ignored []string
	Tokens  *token.Rules // may be nil
}

// NewKeys returns those that leave out CMCD, the parameters with those names, and viewers' tokens.
func NewKeys(origins *origin.Client, ignoredParameters []string, tokens *token.Rules) *Keys {
	return &Keys{origins, slices.Clone(ignoredParameters), tokens}
}

// Of is the one way from a URL to its cache key, for requests, manifests, prefetches and purges.
func (k *Keys) Of(url string) string { return k.OfAddress(k.origins.Own(url)) }

// OfAddress is Of for an address that names its origin as the routes do.
func (k *Keys) OfAddress(address string) string {
	return manifest.WithoutParameters(k.Tokens.Shared(address), func(name string) bool {
		return name == "CMCD" || slices.Contains(k.ignored, name)
	})
}

// Name returns a URL as it may be shown and logged.
func (k *Keys) Name(url string) string { return secret.Blank(k.origins.Name(k.Tokens.Shared(url))) }

// AddressOfTarget takes a path, or a URL at the edge or at an origin.
func (k *Keys) AddressOfTarget(target string) (string, error) {
	target = manifest.EscapeTyped(strings.TrimSpace(target))
	host, path := "", target
	if strings.Contains(target, "://") && !strings.HasPrefix(target, "/") {
		site, sitePath, query := manifest.SplitURL(target)
		if own := k.origins.Own(site + sitePath + query); k.origins.Name(own) != strings.TrimSuffix(own, query) {
			return own, nil
		}
		_, host, _ = strings.Cut(site, "://")
		path = sitePath + query
	}
	address, err := k.origins.Address(host, path)
	if errors.Is(err, origin.ErrNoRoute) {
		return "", fmt.Errorf("%w: %.200q; give a path that starts with /, or a whole URL", err, target)
	}
	return address, err
}

// Credentials are what the edge needs to ask the origin in a viewer's name.
type Credentials struct {
	Header httpcache.Header

	keys   *Keys
	tokens string // the viewer's parameters that are left out of the cache key, and that nobody checks
	own    token.Token
	// These are set if the viewer's URLs are signed one by one.
	signedURLs *signedURLs
	manifests  *Manifests
}

// CredentialsOf returns those of a viewer who has asked for address, which may be empty.
func (k *Keys) CredentialsOf(address string, header httpcache.Header) Credentials {
	_, tokens, _ := strings.Cut(
		manifest.WithoutParameters(address, func(name string) bool { return !slices.Contains(k.ignored, name) }), "?")
	_, own := k.Tokens.Cut(address)
	return Credentials{Header: header, keys: k, tokens: tokens, own: own}
}

// Request returns the request that the viewer would make for a URL. One that has a token of its own keeps that.
func (c Credentials) Request(url string) *cache.Request {
	address := c.keys.origins.Own(url)
	key := c.keys.OfAddress(address)
	hasOwn := key != address
	if !hasOwn {
		address = c.sign(key)
	}
	switch {
	case c.tokens == "", hasOwn:
	case strings.Contains(address, "?"):
		address += "&" + c.tokens
	default:
		address += "?" + c.tokens
	}
	return &cache.Request{
		Address:    address,
		URL:        key,
		HasToken:   c.keys.Tokens.Shared(address) != address,
		Header:     func() httpcache.Header { return c.Header },
		Directives: httpcache.ParseDirectives(""),
	}
}

func (c Credentials) sign(key string) string {
	if c.signedURLs != nil {
		if address, ok := c.signedURLs.address(key); ok {
			return address
		}
	}
	return c.own.Sign(key)
}

// RequestListed is Request for a URL from a manifest. If that has a query, which may be signed, nothing is added to it.
func (c Credentials) RequestListed(url string) *cache.Request {
	if strings.Contains(url, "?") {
		c.tokens, c.own = "", token.Token{}
	}
	return c.Request(url)
}

// HasCredentials reports whether a text has something that must not reach the disk.
func (k *Keys) HasCredentials(text []byte) bool {
	return secret.InText(text, k.ignored) || k.Tokens.InText(text)
}
