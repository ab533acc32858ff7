package pipeline

import (
	"net/http"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// exposedFields are those that players and tools read across origins.
const exposedFields = "Age, Cache-Status, CMSD-Dynamic, CMSD-Static, Content-Range, Date, X-Request-Id"

// addCORS adds to what the origin allows or, if the edge has its own list, takes its place.
func (q *query) addCORS(header *httpcache.Header, allowedByOrigin string) {
	allowed := allowedByOrigin
	if own := q.settings.CORSOrigins; len(own) > 0 {
		allowed = "*"
		if !slices.Contains(own, "*") {
			header.Add("Vary", "Origin")
			allowed = q.webOrigin
			if !slices.ContainsFunc(own, func(o string) bool {
				return strings.EqualFold(strings.TrimSuffix(o, "/"), allowed)
			}) {
				return
			}
			header.Set("Access-Control-Allow-Credentials", "true")
		}
		header.Add("Access-Control-Allow-Origin", allowed)
		header.Set("Timing-Allow-Origin", allowed)
	}
	if allowed != "" {
		header.Add("Access-Control-Expose-Headers", exposedFields)
	}
}

// isOwnPreflight reports false for a request that is the origin's to answer.
func (q *query) isOwnPreflight() bool {
	method := q.Header.Get("Access-Control-Request-Method")
	return len(q.settings.CORSOrigins) > 0 && (method == http.MethodGet || method == http.MethodHead)
}

func (q *query) preflightFields() (header httpcache.Header) {
	header.Add("Access-Control-Allow-Methods", "GET, HEAD")
	header.Add("Access-Control-Allow-Headers", q.Header.Get("Access-Control-Request-Headers"))
	header.Add("Access-Control-Max-Age", "86400")
	return header
}
