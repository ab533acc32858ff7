package library

import (
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// A Meter tells the site of a fetch of video from an origin. It implements cache.Meter.
type Meter struct {
	Core   *choice.Core
	Origin string
}

// FetchStarted counts the fetch as load on the backhaul, until the function that it returns is called.
func (m Meter) FetchStarted() func(cache.Transfer) {
	m.Core.Site.StartFetch()
	return func(t cache.Transfer) {
		m.Core.Site.EndFetch()
		timing := site.FetchTiming{Origin: m.Origin, WaitSec: t.Wait.Seconds()}
		if !t.Paced {
			timing.SizeBytes, timing.FlowSec = t.SizeBytes, t.Flow.Seconds()
		}
		if t.SizeBytes > 0 || t.Wait > time.Second { // a quick failure says nothing of the pace
			m.Core.Site.NoteFetch(timing, clock.NowSec())
		}
		m.Core.Reader.Prompt()
	}
}

// PlaceOf returns where a segment lies, for eviction.
func PlaceOf(m *catalog.Match) cachepolicy.Place {
	return cachepolicy.Place{Title: m.Set.Title.Programme(), PositionSec: m.PositionSec(), Live: m.Live, Kbps: m.Kbps}
}

// ForSegment says in a request which segment it is for, and who waits for it.
func ForSegment(r *cache.Request, m *catalog.Match, class backhaul.Class) {
	r.Place = PlaceOf(m)
	r.Need = backhaul.Need{Class: class, AmpleMbps: backhaul.AmpleMbps(m.Set.Renditions[len(m.Set.Renditions)-1].Kbps)}
	r.ExpectedBytes = 0
	if !m.IsBeingMade() {
		r.ExpectedBytes = m.ExpectedBytes()
	}
}
