package pipeline

import (
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// copyFields writes the reply's header but for its status, length and range, and returns its validators.
func (p *Pipeline) copyFields(x *exchange) (v httpcache.Validators) {
	r, header := x.entry.Response, &x.head.Header
	virtual, ownCORS := x.virtualKbps > 0, len(x.settings.CORSOrigins) > 0
	downstream := x.downstreamRule()
	var upstreamStatus, allowedOrigin string
	for _, f := range r.Header {
		value := f.Value
		switch f.Name {
		case "Cache-Status":
			upstreamStatus += value + ", "
			continue
		case "Alt-Svc", "X-Request-Id", "Cmsd-Dynamic": // these speak of the origin, of another request, or of another hop at another time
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
			if virtual || x.bare || x.undated { // it would confirm another form too
				continue
			}
			v.LastModified = value
		case "Expires":
			if downstream != "" {
				continue
			}
			value = r.ExpiresFor(x.now)
		case "Cache-Control", "X-Accel-Expires", "Surrogate-Control", "Cdn-Cache-Control":
			if downstream != "" {
				continue
			}
		case "Date", "Content-Location", "Content-Disposition", "Cmsd-Static":
			if virtual {
				continue
			}
		case "Content-Md5", "Content-Digest", "Repr-Digest", "Digest", "X-Goog-Hash":
			if virtual || x.derivation != "" {
				continue
			}
		case "Content-Encoding": // some clients read only one line of it
			if header.Get(f.Name) != "" {
				continue
			}
			value = r.Header.Get(f.Name)
		case "Location":
			value = p.Library.Origins.LocationAtEdge(x.want.Address, value)
		case "Access-Control-Allow-Origin":
			allowedOrigin = value
			if ownCORS {
				continue
			}
		}
		header.Add(f.Name, value)
	}
	if downstream != "" {
		header.Add("Cache-Control", downstream)
		*header = append(*header, notForProxies...)
	}
	switch {
	case virtual:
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
	if r.Status == http.StatusOK && !x.verbatim && !virtual && !x.uncut {
		header.Add("Accept-Ranges", "bytes")
	}
	if x.gzipped {
		header.Add("Content-Encoding", "gzip")
	}
	if x.mayGzip && !strings.Contains(strings.ToLower(r.Header.Get("Vary")), "accept-encoding") {
		header.Add("Vary", "Accept-Encoding")
	}
	if x.limitKbps > 0 {
		header.Add("CMSD-Dynamic", cmsdLimit(x.limitKbps))
	}
	header.Add("Cache-Status", upstreamStatus+x.cacheStatus())
	header.Add("X-Request-Id", x.requestID)
	if x.settings.HTTP3 && x.request.Version != "3" {
		_, port, _ := net.SplitHostPort(x.request.Host) // the port that the viewer sees, which a router may have changed
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			port = "443"
		}
		header.Add("Alt-Svc", `h3=":`+port+`"; ma=86400`)
	}
	x.addCORS(allowedOrigin)
	return v
}

// notForProxies are what nginx, Varnish and CDNs obey even where they are told to ignore Cache-Control.
var notForProxies = httpcache.Header{{Name: "X-Accel-Expires", Value: "0"}, {Name: "Surrogate-Control", Value: "no-store"}, {Name: "Cdn-Cache-Control", Value: "no-store"}}

// downstreamRule returns the Cache-Control that takes the place of the origin's, or nothing.
func (x *exchange) downstreamRule() string {
	switch {
	case x.virtualKbps > 0, x.uncut, (x.bare || x.course.TargetKbps > 0) && !x.entry.Response.Storable:
		return "no-store"
	case x.bare, x.course.TargetKbps > 0: // the limit in CMSD is for this viewer, now
		return "private, no-cache"
	}
	return ""
}

// cacheStatus returns this edge's member of Cache-Status (RFC 9211).
func (x *exchange) cacheStatus() string {
	e := x.entry
	switch {
	case x.transcoded:
		return "nearhit;hit;detail=transcoded"
	case e.Forward != "":
	case x.virtualKbps > 0 && x.isHit:
		return "nearhit;hit;detail=virtual;nearhit-asked=cached"
	case x.virtualKbps > 0:
		return "nearhit;hit;detail=virtual"
	case e.Response.Staleness(x.now) < 0:
		return "nearhit;hit"
	default:
		return "nearhit;hit;ttl=" + strconv.Itoa(-1-int(e.Response.Staleness(x.now)/time.Second))
	}
	status := "nearhit;fwd=" + e.Forward
	if e.OriginStatus != 0 && (e.OriginStatus != http.StatusOK || x.hasRange || x.conditional()) {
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
		if x.isHit {
			status += ";nearhit-asked=cached"
		}
	case e.FromNeighbour:
		status += ";detail=neighbour"
	case e.Detail != "":
		status += ";detail=" + e.Detail
	}
	return status
}
