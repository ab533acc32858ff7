package pipeline

import (
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
)

// copyFields writes the reply's header but for its status, length and range, and returns its validators.
func copyFields(
	header *httpcache.Header, t *target, r *reply, lead *steering, origins *origin.Client,
) (v httpcache.Validators) {
	stored := r.entry.Response
	standsIn := r.standsIn()
	ownCORS := len(t.settings.CORSOrigins) > 0
	downstream := r.downstreamRule(lead)
	var upstreamStatus, allowedOrigin string
	for _, f := range stored.Header {
		if r.omits(f.Name, downstream != "") {
			continue
		}
		value := f.Value
		switch f.Name {
		case "Cache-Status":
			upstreamStatus += value + ", "
			continue
		case "Etag":
			if r.derivation != "" {
				value = httpcache.DerivedTag(value, r.derivation)
			}
			if value == "" {
				continue
			}
			v.ETag = value
		case "Last-Modified":
			v.LastModified = value
		case "Expires":
			value = stored.ExpiresFor(t.ArrivedAt)
		case "Content-Encoding": // some clients read only one line of it
			if header.Get(f.Name) != "" {
				continue
			}
			value = stored.Header.Get(f.Name)
		case "Location":
			value = origins.LocationAtEdge(t.want.Address, value)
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
	if standsIn {
		header.Add("CMSD-Static", "br="+strconv.Itoa(int(math.Round(r.standIn.kbps))))
	} else {
		addAge(header, r, t.ArrivedAt)
	}
	if stored.Status == http.StatusOK && r.form == exact && r.cutting != keptWhole {
		header.Add("Accept-Ranges", "bytes")
	}
	if r.coding == gzipped {
		header.Add("Content-Encoding", "gzip")
	}
	if r.coding != asStored && !strings.Contains(strings.ToLower(stored.Header.Get("Vary")), "accept-encoding") {
		header.Add("Vary", "Accept-Encoding")
	}
	if lead.limitKbps > 0 {
		header.Add("CMSD-Dynamic", cmsdLimit(lead.limitKbps))
	}
	header.Add("Cache-Status", upstreamStatus+r.cacheStatus(t.query))
	header.Add("X-Request-Id", t.id)
	if t.settings.HTTP3 && !t.Plain && t.Version != "3" {
		_, port, _ := net.SplitHostPort(t.Host) // the port that the viewer sees, which a router may have changed
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			port = "443"
		}
		header.Add("Alt-Svc", `h3=":`+port+`"; ma=86400`)
	}
	t.addCORS(header, allowedOrigin)
	return v
}

// omits reports whether one of the origin's fields would be untrue of this reply. hasOwnRule says that the edge tells
// caches downstream itself what they may do with it.
func (r *reply) omits(name string, hasOwnRule bool) bool {
	switch name {
	case "Alt-Svc", "X-Request-Id", "Cmsd-Dynamic":
		return true // these speak of the origin, of another request, or of another hop at another time
	case "Accept-Ranges":
		return r.entry.Response.Status == http.StatusOK && r.form != passed
	case "Last-Modified":
		return r.standsIn() || r.sharing != anyone // it would confirm another form too
	case "Expires", "Cache-Control", "X-Accel-Expires", "Surrogate-Control", "Cdn-Cache-Control":
		return hasOwnRule
	case "Etag", "Date", "Content-Location", "Content-Disposition", "Cmsd-Static":
		return r.standsIn()
	case "Content-Md5", "Content-Digest", "Repr-Digest", "Digest", "X-Goog-Hash":
		return r.standsIn() || r.derivation != ""
	}
	return false
}

func addAge(header *httpcache.Header, r *reply, now time.Time) {
	age := r.entry.Response.Age(now)
	if r.entry.Forward != "" {
		// the request came just before the fetch, which would take a second off the origin's Age
		age = age.Round(time.Second)
	}
	if age >= time.Second || r.entry.Forward == "" {
		header.Add("Age", strconv.Itoa(int(age/time.Second)))
	}
}

// notForProxies are what nginx, Varnish and CDNs obey even where they are told to ignore Cache-Control.
var notForProxies = httpcache.Header{
	{Name: "X-Accel-Expires", Value: "0"},
	{Name: "Surrogate-Control", Value: "no-store"},
	{Name: "Cdn-Cache-Control", Value: "no-store"},
}

// downstreamRule returns the Cache-Control that takes the place of the origin's, or nothing.
func (r *reply) downstreamRule(lead *steering) string {
	// the limit in CMSD is for this viewer, now
	switch personal := r.sharing == thisViewer || lead.pace.AboveKbps > 0; {
	case r.standsIn(), r.cutting == keptWhole, personal && !r.entry.Response.Storable:
		return "no-store"
	case personal:
		return "private, no-cache"
	}
	return ""
}

// cacheStatus returns this edge's member of Cache-Status (RFC 9211).
func (r *reply) cacheStatus(t *query) string {
	e := r.entry
	switch {
	case r.form == transcoded:
		return "nearhit;hit;detail=transcoded"
	case e.Forward != "":
	case r.form == virtual && r.standIn.askedWasCached:
		return "nearhit;hit;detail=virtual;nearhit-asked=cached"
	case r.form == virtual:
		return "nearhit;hit;detail=virtual"
	case e.Response.Staleness(t.ArrivedAt) < 0:
		return "nearhit;hit"
	default:
		return "nearhit;hit;ttl=" + strconv.Itoa(-1-int(e.Response.Staleness(t.ArrivedAt)/time.Second))
	}
	status := "nearhit;fwd=" + e.Forward
	if e.OriginStatus != 0 && (e.OriginStatus != http.StatusOK || t.hasRange || t.conditional()) {
		status += ";fwd-status=" + strconv.Itoa(e.OriginStatus)
	}
	if e.Stored {
		status += ";stored"
	}
	if e.Collapsed {
		status += ";collapsed"
	}
	switch {
	case r.form == virtual:
		status += ";detail=virtual"
		if r.standIn.askedWasCached {
			status += ";nearhit-asked=cached"
		}
	case e.FromNeighbour:
		status += ";detail=neighbour"
	case e.Detail != "":
		status += ";detail=" + e.Detail
	}
	return status
}
