package pipeline

import (
	"cmp"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// How long a request waits for playlists and init segments. A hit waits only for its own init segment.
// After a virtual hit that wait is long, for the segment cannot be decoded without its parameter sets.
const probePatience, probePatienceAfterVirtual = time.Second, 10 * time.Second

// identified is who asks for a video segment, and what could stand in for it.
type identified struct {
	key       store.Key // of the requested rendition
	viewer    *viewer.Viewer
	unclear   bool // the viewer's earlier requests may have been another's
	continues bool // it goes on from them, so that its buffer is known even so
	ladder    *catalog.Ladder
	editable  bool // the segment may get parameter sets, now or in another response
}

// These are the ladders of requests that must have exact bytes whatever the title allows.
var (
	ladderOfExact   = &catalog.Ladder{Reason: "the policy is exact"}
	ladderOfControl = &catalog.Ladder{Reason: "the viewer is in the control group"}
	ladderOfAgent   = &catalog.Ladder{Reason: "its user agent is excluded"}
	ladderOfPath    = &catalog.Ladder{Reason: "its path is excluded"}
	ladderOfSetting = &catalog.Ladder{Reason: "substitution is turned off"}
	ladderOfRange   = &catalog.Ladder{Reason: "it is asked for by byte range, so the player knows its length"}
	ladderOfClass   = [...]*catalog.Ladder{
		agent.Untried: {Reason: "virtual hits have not been tried in this player"}, agent.Recorder: {Reason: "it is a recorder"},
	}
)

func (p *Pipeline) identify(x *exchange) {
	x.key = x.want.URLKey()
	stored := p.Library.Store.Has(x.key)
	v := p.findViewer(x)
	v.Lock()
	v.LastKbps = x.match.Kbps
	if v.Requests == 0 {
		v.FirstKbps = v.LastKbps
	}
	v.Requests++
	p.Board.See(&v.CountedIn)
	awaited, sentAt := v.Awaited, v.SentAt
	x.viewer = v
	v.Unlock()
	// How the last response ended on another connection matters to a decision, and to telling whether the player has waited.
	const noWait = 100 * time.Millisecond
	if awaited != nil && awaited != x.responder.Connection() && (x.now.Sub(sentAt) > noWait || !stored) {
		awaited.Check(x.now)
	}
	x.ladder = p.ladderFor(x, stored)
	x.editable = !x.settings.PlainCache && !x.settings.NoSubstitution && x.match.Reason() == "" && !x.want.AsRange
	x.want.Place.Switchable = x.switchable()
	p.sight(x)
}

func (p *Pipeline) findViewer(x *exchange) (v *viewer.Viewer) {
	m := &x.match
	household := p.Viewers.Find(x.client, m.Set.Title.Audience, &x.settings.Rules)
	ask := viewer.Ask{PositionSec: x.want.Place.PositionSec, DurationSec: m.Segment.DurationSec, Kbps: m.Kbps, Live: m.Live, At: x.now}
	if x.kind == segmentPart {
		return household.Anyone(&ask)
	}
	if !x.proxied {
		ask.Line = x.request.Line
	}
	v, x.unclear = household.Follow(&ask)
	x.continues = ask.Continues
	return v
}

func (p *Pipeline) ladderFor(x *exchange, stored bool) *catalog.Ladder {
	switch refused := cmp.Or(x.leftAlone(x.viewer.Group), x.notSubstituted(x.viewer.Class)); {
	case refused != nil:
		return refused
	case x.want.AsRange:
		return ladderOfRange
	case stored:
		return p.titleLadder(x, 0)
	}
	return p.titleLadder(x, probePatience)
}

// leftAlone returns the ladder of a viewer who is neither substituted nor steered, or nil.
func (x *exchange) leftAlone(group string) *catalog.Ladder {
	switch s := x.settings; {
	case s.PlainCache:
		return ladderOfExact
	case group == decisions.Control:
		return ladderOfControl
	case s.ExcludeAgents != nil && s.ExcludeAgents.MatchString(x.client.UserAgent):
		return ladderOfAgent
	case s.ExcludePaths != nil && s.ExcludePaths.MatchString(x.path()):
		return ladderOfPath
	}
	return nil
}

func (x *exchange) notSubstituted(class agent.Class) *catalog.Ladder {
	switch {
	case x.settings.NoSubstitution:
		return ladderOfSetting
	case class != agent.Tried && !agent.IsBaseline(x.settings.Policy):
		return ladderOfClass[class]
	}
	return nil
}

// mayBeSubstituted is for a request that is no segment, and so has no viewer.
func (p *Pipeline) mayBeSubstituted(x *exchange) bool {
	rules := &x.settings.Rules
	return !rules.Shadow && !x.directives.NoTransform && x.leftAlone(p.Viewers.GroupOf(x.client, rules)) == nil && x.notSubstituted(rules.ClassOf(x.client.UserAgent)) == nil
}

// titleLadder is what the title allows, whoever asks.
func (p *Pipeline) titleLadder(x *exchange, patience time.Duration) *catalog.Ladder {
	return p.Library.Catalog.Ladder(&x.match, patience, func() catalog.Fetch { return p.Library.Fetcher(x.borrowedHeader()) })
}

// switchable reports whether the viewer may be sent another rendition of this title.
func (x *exchange) switchable() bool { return x.ladder.Reason == "" && !x.settings.Shadow }
