package edge

import (
	"cmp"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// How long a request waits for the other renditions' playlists and init segments.
// After a virtual hit it must wait, for its segment needs parameter sets.
const ladderPatience, ladderPatienceAfterVirtual = time.Second, 10 * time.Second

// A segment is a request for a video segment of a known title.
type segment struct {
	*exchange
	match  *catalog.Match
	key    store.Key
	viewer *viewer
	ladder *catalog.Ladder

	triedOrigin  bool // in vain
	failedStatus int  // its answer, if it gave one
}

var (
	ladderOfExact   = &catalog.Ladder{Reason: "the policy is exact"}
	ladderOfControl = &catalog.Ladder{Reason: "the viewer is in the control group"}
	ladderOfAgent   = &catalog.Ladder{Reason: "its user agent is excluded"}
	ladderOfPath    = &catalog.Ladder{Reason: "its path is excluded"}
)

func (x *exchange) serveSegment(m *catalog.Match) {
	g := segment{exchange: x, match: m, key: x.URLKey(), viewer: x.findViewer(m.Set.Title.Audience)}
	x.series.watch(&g)
	g.viewer.mu.Lock()
	g.viewer.requests++
	lastConn, sentAt, substituted := g.viewer.conn, g.viewer.sentAt, g.viewer.substituted
	g.viewer.mu.Unlock()
	// How the last response ended on another connection matters to a decision, and to telling whether the player has waited.
	const noWait = 100 * time.Millisecond
	if lastConn != nil && lastConn != x.conn && (x.now.Sub(sentAt) > noWait || !x.store.Has(g.key)) {
		lastConn.Check(x.now)
	}
	switch {
	case x.config.Policy == "exact":
		g.ladder = ladderOfExact
	case g.viewer.group == decisions.Control:
		g.ladder = ladderOfControl
	case g.viewer.excluded:
		g.ladder = ladderOfAgent
	case x.config.ExcludePaths != nil && x.config.ExcludePaths.Match(x.path()):
		g.ladder = ladderOfPath
	case substituted:
		g.ladder = x.catalog.Ladder(m, ladderPatienceAfterVirtual, x.fetcher)
	default:
		g.ladder = x.catalog.Ladder(m, ladderPatience, x.fetcher)
	}
	x.editable = x.config.Policy != "exact" && m.Reason() == ""
	x.Place.Switchable = g.ladder.Reason == "" && !x.config.Shadow
	if x.partial() || x.ctx.IsHead() {
		g.servePart()
	} else {
		g.serveWhole()
	}
}

// serveWhole answers from the cache, with another rendition, or from the origin.
func (g *segment) serveWhole() {
	d := g.newDelivery()
	g.delivery = d
	if g.entry = g.cache.Lookup(&g.Request, g.now); g.entry != nil {
		d.request.Ladder[d.request.Requested].Cached = true
		g.decide(nil)
		g.sendExact()
		return
	}
	if g.mayGetMade() && g.sendMade() {
		return
	}
	if g.Neighbour != nil {
		d.request.Ladder[d.request.Requested].Nearby = true
	}
	if g.fleet != nil {
		d.request.NeighbourSecPerMB = g.fleet.SecPerMB()
	}
	options := g.listOptions(d)
	const down = "the origin is down, so a cached rendition stood in"
	if g.origins.Down(g.Address) && g.Neighbour == nil && g.substitute(options, standIn, down) {
		return
	}
	if g.substitute(options, g.models.Load().policy, "") {
		return
	}
	if g.mayGetMade() && g.transcodingBeatsOrigin() {
		d.measured.Unmeasured = true
		if g.transcode(g.accepting, g.match, g.ladder, g.proxy()); g.sendMade() {
			return
		}
	}
	var err error
	g.entry, err = g.cache.Get(&g.Request)
	d.fetched(g.entry)
	if failed := g.entry; (err != nil || origin.IsFailure(failed.Response.Status)) && d.turn.Decided() {
		if g.entry, g.triedOrigin = nil, true; failed != nil {
			g.failedStatus = failed.OriginStatus
		}
		if g.substitute(options, standIn, down) {
			if failed != nil {
				failed.Close()
			}
			return
		}
		g.entry = failed
	}
	if err != nil {
		g.failFor(err)
		return
	}
	g.sendExact()
}

// decide makes the decision, in place of any made before. With the first, the next segment is expected.
func (g *segment) decide(policy agent.Policy) {
	first := !g.delivery.open
	if g.delivery.begin(policy); first {
		g.expectNext()
	}
}

// substitute asks a policy, and sends the rendition that it chooses. It reports
// false if that is the fetch. A choice that turns out unfit is dropped, and the policy is asked again.
func (g *segment) substitute(options []catalog.Substitute, policy agent.Policy, reason string) bool {
	for d := g.delivery; ; {
		if g.decide(policy); d.turn.Action != agent.Virtual {
			return false
		}
		chosen := &options[d.turn.Served]
		if d.turn.Nearby {
			g.borrow(chosen.URL())
			d.measured.OriginWaitSec = time.Since(g.now).Seconds()
		}
		unfit := g.openSubstitute(chosen)
		if d.record.Reason = cmp.Or(unfit, reason); unfit == "" {
			if d.turn.Nearby {
				d.record.Source = decisions.Neighbour
			}
			if d.turn.Nearby || g.triedOrigin {
				g.entry.Forward, g.entry.OriginStatus = "uri-miss", g.failedStatus
			}
			g.send()
			return true
		}
		d.request.Ladder[d.turn.Served].Cached = false
	}
}

// listOptions marks the rungs that are cached and can stand in, and returns them by their place in the delivery's ladder.
func (g *segment) listOptions(d *delivery) []catalog.Substitute {
	if d.record.Reason = cmp.Or(g.ladder.Reason, g.needsExact()); d.record.Reason != "" {
		return nil
	}
	options, obstacle := make([]catalog.Substitute, len(d.rungs)), ""
	for i, rung := range d.rungs {
		if i == d.request.Requested {
			continue
		}
		option, reason := g.catalog.Substitute(g.match, g.ladder, rung)
		if reason == "" {
			key := store.KeyOf(option.URL())
			sizeBytes, cached := g.store.Substitute(key)
			nearby := !cached && !g.store.Has(key) && g.nearby(key)
			if nearby {
				sizeBytes = int64(option.Kbps * 1e3 / 8 * option.Segment.DurationSec)
			} else if !cached {
				continue
			}
			d.record.CachedKbps = append(d.record.CachedKbps, option.Kbps)
			if reason = g.beyondLimits(i-d.request.Requested, option.Kbps); reason == "" {
				options[i] = option
				d.request.Ladder[i] = agent.Rung{Kbps: d.request.Ladder[i].Kbps, Key: key, Cached: true, Nearby: nearby, SizeBytes: sizeBytes, CachedAhead: g.cachedAhead(option.Match)}
				d.hasOptions = true
			}
		}
		obstacle = cmp.Or(reason, obstacle)
	}
	if d.hasOptions {
		d.request.Ladder[d.request.Requested].CachedAhead = g.cachedAhead(*g.match)
	} else {
		d.record.Reason = cmp.Or(obstacle, "no other rendition is cached")
	}
	return options
}

// needsExact says why this request can only be answered with its own rendition, or is empty.
func (g *segment) needsExact() string {
	switch d := &g.Directives; {
	case g.conditions != httpcache.Conditions{}:
		return "the request is conditional"
	case d.NoCache || d.NoTransform || d.OnlyIfCached || d.MaxAge == 0:
		return "the request's Cache-Control rules it out"
	case g.store.Has(g.key) && !g.origins.Down(g.Address):
		return "a stored copy needed the origin's confirmation"
	}
	return ""
}

func (g *segment) beyondLimits(step int, kbps float64) string {
	const rounding = 1.001
	switch c := &g.config; {
	case c.MaxStepUp != NoLimit && step > c.MaxStepUp, c.MaxStepDown != NoLimit && -step > c.MaxStepDown:
		return "the cached renditions are beyond the step limit"
	case g.cmcd.TopKbps > 0 && kbps > g.cmcd.TopKbps*rounding+1:
		return "the cached renditions are above the player's top bitrate"
	}
	return ""
}

func (s *Server) cachedAhead(m catalog.Match) (bits uint8) {
	for i := range agent.Lookahead {
		var ok bool
		if m, ok = s.catalog.Next(&m); !ok {
			break
		}
		if s.store.Has(store.KeyOf(m.URL())) {
			bits |= 1 << i
		}
	}
	return bits
}

// sendExact sends the requested rendition, which is in g.entry.
func (g *segment) sendExact() {
	if g.entry.Response.Status == http.StatusOK {
		g.viewer.remember(answer{key: g.key, init: g.prepareExact()})
	}
	g.send()
}
