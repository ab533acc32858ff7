package httpcache

import (
	"slices"
	"strings"
)

// Access says who may have a response.
type Access struct {
	// Credentialed says that it may have needed the credentials that it was asked for with, or a parameter that the
	// cache key leaves out. It does not if the origin says public, or has given it to a request without them.
	Credentialed bool
	// HadToken says that its URL had a viewer's token, as the operator has described those.
	HadToken bool
	// Open says that anyone may have it all the same, as under --ignore-param. Earlier releases did not store this.
	Open bool
}

// IsGuarded reports whether a viewer may have it only on the origin's word.
func (a Access) IsGuarded() bool { return (a.Credentialed || a.HadToken) && !a.Open }

// Text returns a field's value from which [ParseAccess] gets it back.
func (a Access) Text() string {
	var words []string
	if !a.Credentialed {
		words = append(words, "anonymous")
	}
	if a.HadToken {
		words = append(words, "token")
	}
	if a.Open {
		words = append(words, "open")
	}
	return strings.Join(words, " ")
}

// ParseAccess takes a missing field for a guarded response.
func ParseAccess(text string) Access {
	words := strings.Fields(text)
	return Access{
		Credentialed: !slices.Contains(words, "anonymous"),
		HadToken:     slices.Contains(words, "token"),
		Open:         slices.Contains(words, "open"),
	}
}
