// Package library holds the parts that requests and background work share. Each has one job, and none knows a viewer's state.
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
)

// Keys know what a cache key leaves out.
type Keys struct {
	origins *origin.Client
	ignored []string
}

// NewKeys returns those that leave out CMCD and the parameters with those names.
func NewKeys(origins *origin.Client, ignoredParameters []string) *Keys {
	return &Keys{origins, slices.Clone(ignoredParameters)}
}

// Of is the one way from a URL to its cache key, for requests, manifests, prefetches and purges.
func (k *Keys) Of(url string) string { return k.OfAddress(k.origins.Own(url)) }

// OfAddress is Of for an address that names its origin as the routes do.
func (k *Keys) OfAddress(address string) string {
	return manifest.WithoutParameters(address, func(name string) bool { return name == "CMCD" || slices.Contains(k.ignored, name) })
}

// Name returns a URL as it may be shown and logged.
func (k *Keys) Name(url string) string { return secret.Blank(k.origins.Name(url)) }

// AddressOfTarget takes a path, or a URL at the edge or at an origin.
func (k *Keys) AddressOfTarget(target string) (string, error) {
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
	tokens string // the viewer's parameters that are left out of the cache key
}

// CredentialsOf returns those of a viewer who has asked for address, which may be empty.
func (k *Keys) CredentialsOf(address string, header httpcache.Header) Credentials {
	_, tokens, _ := strings.Cut(manifest.WithoutParameters(address, func(name string) bool { return !slices.Contains(k.ignored, name) }), "?")
	return Credentials{header, k, tokens}
}

// Any reports whether the origin could tell this viewer from others.
func (c Credentials) Any() bool { return c.tokens != "" || len(c.Header.Credentials()) > 0 }

// Request returns the request that the viewer would make for a URL. One that has a token of its own keeps that.
func (c Credentials) Request(url string) *cache.Request {
	address := c.keys.origins.Own(url)
	key := c.keys.OfAddress(address)
	switch {
	case c.tokens == "", key != address:
	case strings.Contains(address, "?"):
		address += "&" + c.tokens
	default:
		address += "?" + c.tokens
	}
	return &cache.Request{Address: address, URL: key, Header: func() httpcache.Header { return c.Header }, Directives: httpcache.ParseDirectives("")}
}

// RequestListed is Request for a URL from a manifest. If that has a query, which may be signed, nothing is added to it.
func (c Credentials) RequestListed(url string) *cache.Request {
	if strings.Contains(url, "?") {
		c.tokens = ""
	}
	return c.Request(url)
}

// HasCredentials reports whether a text has something that must not reach the disk.
func (k *Keys) HasCredentials(text []byte) bool { return secret.InText(text, k.ignored) }
