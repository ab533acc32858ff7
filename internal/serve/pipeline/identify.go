package pipeline

import (
	"cmp"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// How long a request waits for playlists and init segments. A hit waits only for its own init segment.
// After a virtual hit that wait is long, for the segment cannot be decoded without its parameter sets.
const preamblePatience, preamblePatienceAfterVirtual = time.Second, 10 * time.Second

// An asker is who asks for a video segment, and what that viewer may get.
type asker struct {
	*target
	key       store.Key // of the requested rendition
	client    *viewer.Client
	viewer    *viewer.Viewer
	address   string // as logged
	number    int    // among the viewer's requests
	continues bool   // it goes on from the viewer's last request, so that its buffer is known even if Bounds.Unclear is set
	treatment choice.Treatment
	ladder    *catalog.Ladder // nil if the viewer would get exact bytes of any title
}

func (p *Pipeline) identify(t *target, conn front.Connection) asker {
	m := &t.match
	a := asker{target: t, key: t.want.URLKey(), client: p.Viewers.Client(t.device)}
	a.treatment, a.address = t.treat(a.client)
	household := a.client.Household(m.Set.Title.Audience)
	ask := t.askFor(m)
	if t.kind == segmentPart {
		a.viewer = household.Anyone(&ask)
	} else {
		a.viewer, a.treatment.Bounds.Unclear = household.Follow(&ask)
		a.continues = ask.Continues
	}
	p.Board.See(&a.viewer.CountedIn)

	// How the last response ended on another connection matters to a decision, and to telling whether the player has waited.
	const noWait = 100 * time.Millisecond
	stored := p.Cache.Store.Has(a.key)
	number, awaited, sentAt := a.viewer.NoteRequest(m.Kbps)
	if a.number = number; awaited != nil && awaited != conn && (t.ArrivedAt.Sub(sentAt) > noWait || !stored) {
		awaited.Check(t.ArrivedAt)
	}

	if t.want.AsRange {
		a.treatment.RuleOut("it is asked for by byte range, so the player knows its length")
	}
	if a.treatment.Substitute {
		patience := preamblePatience
		if stored {
			patience = 0
		}
		a.ladder = p.Catalog.Ladder(m, patience, p.fetcher(t))
		a.treatment.RuleOut(a.ladder.Reason)
	}
	p.sight(&a)
	return a
}

// treat applies the request's snapshot of the settings to a client. It also returns the address to log.
func (q *query) treat(c *viewer.Client) (choice.Treatment, string) {
	own := c.Standing(&q.settings.Viewers)
	standing := own.Standing
	if excluded := q.settings.ExcludePaths; excluded != nil && excluded.MatchString(q.path()) {
		standing.Exemption = cmp.Or(standing.Exemption, "its path is excluded")
	}
	t := q.settings.Choice.Treat(standing)
	t.Bounds.SaveData = q.savesData
	return t, own.Address
}

func (p *Pipeline) fetcher(t *target) func() catalog.Fetch {
	return func() catalog.Fetch { return p.Manifests.Fetcher(p.credentials(t)) }
}

// unsettled reports whether the title may turn out to allow this viewer more than is known so far.
func (a *asker) unsettled() bool { return a.ladder != nil && a.ladder.Unsettled }
