// Package httpcache holds the rules of a shared HTTP cache (RFC 9111 and 9110):
// what may be stored and for how long, conditions and ranges. It does no I/O.
package httpcache

import (
	"net/http"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
)

// A Field is one header line. Its name is in canonical form.
type Field struct{ Name, Value string }

// A Header is a message's fields, in order.
type Header []Field

// Get returns a field's lines joined by commas.
func (h Header) Get(name string) string {
	value := ""
	for _, f := range h {
		if f.Name == name {
			if value != "" {
				value += ", "
			}
			value += f.Value
		}
	}
	return value
}

// Add appends a line.
func (h *Header) Add(name, value string) { *h = append(*h, Field{name, value}) }

// Delete removes the named fields in place.
func (h *Header) Delete(names ...string) {
	*h = slices.DeleteFunc(*h, func(f Field) bool { return slices.Contains(names, f.Name) })
}

// Set puts one line in place of all with its name.
func (h *Header) Set(name, value string) {
	h.Delete(name)
	h.Add(name, value)
}

// Without returns a copy that lacks the named fields.
func (h Header) Without(names ...string) Header {
	h = slices.Clone(h)
	h.Delete(names...)
	return h
}

// ContentDigests are the fields that hold for one message's bytes, and not for another range of the object.
var ContentDigests = []string{"Content-Md5", "Content-Digest"}

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
}

// EndToEnd returns the fields that a proxy passes on.
func EndToEnd(from http.Header) Header {
	var named []string
	for _, list := range from["Connection"] {
		for name := range strings.SplitSeq(list, ",") {
			named = append(named, http.CanonicalHeaderKey(strings.TrimSpace(name)))
		}
	}
	h := make(Header, 0, len(from))
	for name, values := range from {
		if !slices.Contains(hopByHop, name) && !slices.Contains(named, name) {
			for _, value := range values {
				h = append(h, Field{name, value})
			}
		}
	}
	slices.SortStableFunc(h, func(a, b Field) int { return strings.Compare(a.Name, b.Name) })
	return h
}

// AcceptsGzip reads an Accept-Encoding value.
func AcceptsGzip(accepted string) bool {
	for item := range strings.SplitSeq(strings.ToLower(accepted), ",") {
		if coding, weight, weighted := strings.Cut(item, ";"); strings.TrimSpace(coding) == "gzip" {
			return !weighted || strings.ContainsAny(weight, "123456789")
		}
	}
	return false
}

// Credentials returns the fields of a request that may say who the viewer is.
func (h Header) Credentials() (found Header) {
	for _, f := range h {
		if secret.MayBeCredential(f.Name) {
			found = append(found, f)
		}
	}
	return found
}

// WithoutCredentials returns a copy that lacks those fields.
func (h Header) WithoutCredentials() Header {
	return slices.DeleteFunc(slices.Clone(h), func(f Field) bool { return secret.MayBeCredential(f.Name) })
}

// HasPlainCredentials reports whether a request has a cookie, or a field that is named like a token.
func (h Header) HasPlainCredentials() bool {
	return slices.ContainsFunc(h, func(f Field) bool { return secret.IsCredential(f.Name) })
}
