package edge

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// exposedFields are those that players and tools read across origins.
const exposedFields = "Age, Cache-Status, CMSD-Static, Content-Range, Date, X-Request-Id"

// copyFields writes the reply's header but for its status, length and range, and returns its validators.
func (x *exchange) copyFields() (v httpcache.Validators) {
	r, header := x.entry.Response, &x.ctx.Response.Header
	header.DisableNormalizing() // the stored names are canonical already
	virtual, ownCORS := x.virtualKbps > 0, len(x.config.CORSOrigins) > 0
	var upstreamStatus, allowedOrigin string
	for _, f := range r.Header {
		value := f.Value
		switch f.Name {
		case "Cache-Status":
			upstreamStatus += value + ", "
			continue
		case "Alt-Svc", "X-Request-Id": // these speak of the origin, and of another request
			continue
		case "Accept-Ranges":
			if r.Status == http.StatusOK && !x.verbatim {
				continue
			}
		case "Etag":
			if x.derivation != "" {
				value = httpcache.DerivedTag(value, x.derivation)
			}
			if virtual || value == "" {
				continue
			}
			v.ETag = value
		case "Last-Modified":
			if virtual {
				continue
			}
			v.LastModified = value
		case "Expires":
			if virtual {
				continue
			}
			value = r.ExpiresFor(x.now)
		case "Cache-Control", "Content-Location", "Content-Disposition", "Cmsd-Static", "Surrogate-Control", "Cdn-Cache-Control":
			if virtual {
				continue
			}
		case "Content-Md5", "Content-Digest", "Repr-Digest", "Digest", "X-Goog-Hash":
			if virtual || x.derivation != "" {
				continue
			}
		case "Content-Encoding": // fasthttp keeps only its last line
			value = r.Header.Get(f.Name)
		case "Location":
			value = x.origins.ToEdge(x.Address, value)
		case "Access-Control-Allow-Origin":
			if allowedOrigin = value; ownCORS {
				continue
			}
		}
		header.Add(f.Name, value)
	}
	switch {
	case virtual:
		header.Add("Cache-Control", "no-store")
		header.Add("CMSD-Static", "br="+strconv.Itoa(int(math.Round(x.virtualKbps))))
	default:
		age := r.Age(x.now)
		if x.entry.Forward != "" {
			age = age.Round(time.Second) // x.now is just before the fetch, which would take a second off the origin's Age
		}
		if age >= time.Second || x.entry.Forward == "" {
			header.Add("Age", strconv.Itoa(int(age/time.Second)))
		}
	}
	if r.Status == http.StatusOK && !x.verbatim {
		header.Add("Accept-Ranges", "bytes")
	}
	if x.gzipped {
		header.Add("Content-Encoding", "gzip")
	}
	if x.mayGzip && !strings.Contains(strings.ToLower(r.Header.Get("Vary")), "accept-encoding") {
		header.Add("Vary", "Accept-Encoding")
	}
	header.Add("Cache-Status", upstreamStatus+x.cacheStatus())
	header.Add("X-Request-Id", x.requestID)
	x.addCORS(allowedOrigin)
	return v
}

func (x *exchange) dropFields(names ...string) {
	for _, name := range names {
		x.ctx.Response.Header.Del(name)
	}
}

// cacheStatus returns this edge's member of Cache-Status (RFC 9211).
func (x *exchange) cacheStatus() string {
	e := x.entry
	switch {
	case x.transcoded:
		return "nearhit;hit;detail=transcoded"
	case e.Forward != "":
	case x.virtualKbps > 0:
		return "nearhit;hit;detail=virtual"
	case e.Response.Staleness(x.now) < 0:
		return "nearhit;hit"
	default:
		return "nearhit;hit;ttl=" + strconv.Itoa(-1-int(e.Response.Staleness(x.now)/time.Second))
	}
	status := "nearhit;fwd=" + e.Forward
	if e.OriginStatus != 0 && (e.OriginStatus != http.StatusOK || x.hasRange || x.conditions != httpcache.Conditions{}) {
		status += ";fwd-status=" + strconv.Itoa(e.OriginStatus)
	}
	if e.Stored {
		status += ";stored"
	}
	if e.Collapsed {
		status += ";collapsed"
	}
	switch {
	case x.virtualKbps > 0:
		status += ";detail=virtual"
	case e.FromNeighbour:
		status += ";detail=neighbour"
	case e.Detail != "":
		status += ";detail=" + e.Detail
	}
	return status
}

// addCORS adds to what the origin allows or, if the edge has its own list, takes its place.
func (x *exchange) addCORS(allowedByOrigin string) {
	allowed, header := allowedByOrigin, &x.ctx.Response.Header
	if own := x.config.CORSOrigins; len(own) > 0 {
		if allowed = "*"; !slices.Contains(own, "*") {
			header.Add("Vary", "Origin")
			if allowed = x.webOrigin; !slices.ContainsFunc(own, func(o string) bool { return strings.EqualFold(strings.TrimSuffix(o, "/"), allowed) }) {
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

// answerPreflight reports false for a request that is the origin's to answer.
func (x *exchange) answerPreflight() bool {
	method := string(x.ctx.Request.Header.Peek("Access-Control-Request-Method"))
	if len(x.config.CORSOrigins) == 0 || (method != http.MethodGet && method != http.MethodHead) {
		return false
	}
	header := &x.ctx.Response.Header
	header.SetStatusCode(http.StatusNoContent)
	x.addCORS("")
	header.Set("Access-Control-Allow-Methods", "GET, HEAD")
	header.SetBytesV("Access-Control-Allow-Headers", x.ctx.Request.Header.Peek("Access-Control-Request-Headers"))
	header.Set("Access-Control-Max-Age", "86400")
	return true
}
