package pipeline

import (
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// How long a request waits for playlists and init segments. A hit waits only for its own init segment.
// After a virtual hit that wait is long, for the segment cannot be decoded without its parameter sets.
const probePatience, probePatienceAfterVirtual = time.Second, 10 * time.Second

// identified is who asks for a video segment, and what could stand in for it.
type identified struct {
	key         store.Key // of the requested rendition
	viewer      *viewer.Viewer
	substituted bool // the viewer has had a virtual hit
	ladder      *catalog.Ladder
	editable    bool // the segment may get parameter sets, now or in another response
}

// These are the ladders of requests that must have exact bytes whatever the title allows.
var (
	ladderOfExact   = &catalog.Ladder{Reason: "the policy is exact"}
	ladderOfControl = &catalog.Ladder{Reason: "the viewer is in the control group"}
	ladderOfAgent   = &catalog.Ladder{Reason: "its user agent is excluded"}
	ladderOfPath    = &catalog.Ladder{Reason: "its path is excluded"}
)

func (p *Pipeline) identify(x *exchange) {
	x.key = x.want.URLKey()
	stored := p.Library.Store.Has(x.key)
	v := p.Viewers.Find(x.client, x.match.Set.Title.Audience, x.settings.Rules)
	v.Lock()
	if v.LastKbps = x.match.Kbps; v.Requests == 0 {
		v.FirstKbps = v.LastKbps
	}
	v.Requests++
	awaited, sentAt := v.Awaited, v.SentAt
	x.viewer, x.substituted = v, v.Substituted
	v.Unlock()
	// How the last response ended on another connection matters to a decision, and to telling whether the player has waited.
	const noWait = 100 * time.Millisecond
	if awaited != nil && awaited != x.responder.Connection() && (x.now.Sub(sentAt) > noWait || !stored) {
		awaited.Check(x.now)
	}
	x.ladder = p.ladderFor(x, stored)
	x.editable = !x.settings.PlainCache && x.match.Reason() == ""
	x.want.Place.Switchable = x.switchable()
	p.sight(x)
}

func (p *Pipeline) ladderFor(x *exchange, stored bool) *catalog.Ladder {
	switch s := x.settings; {
	case s.PlainCache:
		return ladderOfExact
	case x.viewer.Group == decisions.Control:
		return ladderOfControl
	case s.ExcludeAgents != nil && s.ExcludeAgents.MatchString(x.client.UserAgent):
		return ladderOfAgent
	case s.ExcludePaths != nil && s.ExcludePaths.MatchString(x.path()):
		return ladderOfPath
	}
	patience := probePatience
	if stored {
		patience = 0
	}
	return p.Library.Catalog.Ladder(&x.match, patience, func() catalog.Fetch { return p.Library.Fetcher(x.borrowedHeader()) })
}

// switchable reports whether the viewer may be sent another rendition of this title.
func (x *exchange) switchable() bool { return x.ladder.Reason == "" && !x.settings.Shadow }

// addParameterSets makes the requested rendition, which is in x.entry, decodable after any other.
// It returns the init segment that they came from, or nil if it added none.
func (p *Pipeline) addParameterSets(x *exchange) *splice.Init {
	init := x.ladder.Init
	if x.ladder.Reason != "" {
		// While the others are unknown, a virtual hit may yet come between this segment and a repeat of it.
		if !x.ladder.Unsettled && !x.substituted {
			return nil
		}
		patience := probePatience
		if x.substituted {
			patience = probePatienceAfterVirtual
		}
		init = p.Library.Catalog.OwnInit(&x.match, patience, func() catalog.Fetch { return p.Library.Fetcher(x.borrowedHeader()) })
		if init == nil && x.match.Segment.InitURL != "" {
			return nil
		}
	}
	shape := p.Library.ShapeOf(x.entry, init, false)
	switch {
	case shape.Unread:
	case shape.Fault != "":
		x.match.RuleOut(shape.Fault)
	default:
		x.match.Saw(shape.StartSec, shape.Transport)
	}
	if shape.Plan == nil || x.settings.Shadow || x.directives.NoTransform {
		return nil
	}
	x.plan, x.derivation = shape.Plan, "sets"
	return init
}
