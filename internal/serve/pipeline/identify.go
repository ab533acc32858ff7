package pipeline

import (
	"cmp"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// How long a request waits for playlists and init segments. A hit waits only for its own init segment.
// After a virtual hit that wait is long, because the segment cannot be decoded without its parameter sets.
const preamblePatience, preamblePatienceAfterVirtual = time.Second, 10 * time.Second

// A requester is who asks for a video segment, and what that viewer may get.
type requester struct {
	*target
	key     store.Key // of the requested rendition
	client  *viewer.Client
	viewer  *viewer.Viewer
	address string // as logged
	number  int    // among the viewer's requests
	// it goes on from the viewer's last request, so that its buffer is known even if Bounds.Unclear is set
	continues bool
	treatment treatment
	ladder    *catalog.Ladder // nil if the viewer would get exact bytes of any title
}

// noteServed takes the zero requester for a request that is not for video.
func (a *requester) noteServed(r *reply) {
	if a.client != nil && r.entry != nil {
		a.client.NoteServed(a.ArrivedAt)
	}
}

func (p *Pipeline) identify(t *target, conn front.Connection) requester {
	m := &t.match
	a := requester{target: t, key: t.want.URLKey(), client: p.Viewers.Client(t.device)}
	a.address = a.client.Standing(&t.settings.Viewers).Address
	t.want.Watching = a.client.IsWatching(t.ArrivedAt)
	cohort := a.client.Cohort(m.Set.Title.Audience)
	ask := t.askFor(m)
	isUnclear := false
	if t.kind == segmentPart {
		a.viewer = cohort.Anyone(&ask)
	} else {
		a.viewer, isUnclear = cohort.Follow(&ask)
		a.continues = ask.Continues
	}
	p.Board.See(&a.viewer.CountedIn)

	// How the last response ended on another connection matters to a decision, and to telling whether the player has
	// waited.
	const noWait = 100 * time.Millisecond
	stored := p.Cache.Store.Has(a.key)
	number, awaited, sentAt := a.viewer.NoteRequest(m.Kbps)
	a.number = number
	if awaited != nil && awaited != conn && (t.ArrivedAt.Sub(sentAt) > noWait || !stored) {
		awaited.Check(t.ArrivedAt)
	}

	seen := devicetest.Playback{Viewer: a.viewer.ID, PositionSec: ask.PositionSec, IsSurplus: a.viewer.IsSurplus}
	p.DeviceTests.NotePlayback(t.testedDevice(), seen, t.ArrivedAt)
	a.treatment = p.treat(t.query, a.client, true)
	if a.treatment.Substitute && !t.want.AsRange {
		patience := preamblePatience
		if stored {
			patience = 0
		}
		a.ladder = p.Catalog.Ladder(m, patience, p.fetcher(t))
		if isLikeTheCard := a.ladder.Init != nil && a.ladder.Init.IsPlainH264(); !isLikeTheCard {
			a.treatment = p.treat(t.query, a.client, false)
		}
		a.treatment.RuleOut(a.ladder.Reason)
	}
	if t.want.AsRange {
		a.treatment.RuleOut("it is asked for by byte range, so the player knows its length")
	}
	a.treatment.Bounds.Unclear = isUnclear
	p.noteSettled(&a)
	return a
}

// A treatment says what a request may get now, and whether the device test may allow virtual hits later.
type treatment struct {
	choice.Treatment
	// mayPass says that its device is being tested, or has passed, so that virtual hits may begin at any time.
	mayPass bool
	// lacksScript says that it is a browser that could be tested, on a page without the script.
	lacksScript bool
}

// mayBeSubstituted reports whether what the viewer is sent now has to allow for virtual hits.
func (t *treatment) mayBeSubstituted() bool { return t.Switchable() || t.mayPass }

// treat applies the request's snapshot of the settings to a client. isLikeTheCard says that the video is known to be
// of the kind that the device test covers.
func (p *Pipeline) treat(q *query, c *viewer.Client, isLikeTheCard bool) treatment {
	own := c.Standing(&q.settings.Viewers)
	standing := own.Standing
	if excluded := q.settings.ExcludePaths; excluded != nil && excluded.MatchString(q.path()) {
		standing.Exemption = cmp.Or(standing.Exemption, "its path is excluded")
	}
	verdict := p.DeviceTests.Verdict(q.testedDevice(), q.ArrivedAt)
	standing.Class = classAfter(verdict, standing.Class, own.MayProveItself && isLikeTheCard)
	t := treatment{Treatment: q.settings.Choice.Treat(standing)}
	t.Bounds.SaveData = q.savesData
	if own.MayProveItself && t.BoundBy == choice.ByUntried && !t.Bounds.Shadow {
		t.mayPass = verdict == devicetest.Trying || verdict == devicetest.Passed
		t.lacksScript = verdict == "" && standing.Family == playback.Web
	}
	return t
}

func (p *Pipeline) fetcher(t *target) func() catalog.Fetch {
	return func() catalog.Fetch { return p.Manifests.Fetcher(p.credentials(t)) }
}

// unsettled reports whether the title or the device may turn out to allow this viewer more than is known so far.
func (a *requester) unsettled() bool {
	if a.ladder == nil {
		return a.treatment.mayPass && a.editable()
	}
	return a.ladder.Unsettled
}
