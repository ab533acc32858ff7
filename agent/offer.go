package agent

import "github.com/nearhit/nearhit/cachepolicy"

// A Source is where the bytes of an answer come from.
type Source uint8

// The sources.
const (
	FromStore      Source = iota // this edge's cache
	FromTranscoder               // made here from a higher rendition
	FromNeighbour                // another edge's cache
	FromOrigin                   // across the backhaul
)

// An Offer is one way to answer a request: a rung, and a source that has it.
type Offer struct {
	Rung   int // index into the request's ladder
	Source Source
	Key    cachepolicy.Key
	// SizeBytes is needed for what is cached, here or nearby.
	SizeBytes   int64
	CachedAhead uint8 // as in [Rung]
	Arriving    bool  // likewise
}

// SetOffers fills in the ladder, whose bitrates must be set, from the ways to
// answer. Of several offers for one rung the first counts, so list the best first.
// The server and the simulator both describe a request to the policy with this.
func (r *Request) SetOffers(offers []Offer) {
	for i := range r.Ladder {
		r.Ladder[i] = Rung{Kbps: r.Ladder[i].Kbps, AverageKbps: r.Ladder[i].AverageKbps}
	}
	for i := len(offers) - 1; i >= 0; i-- {
		o := &offers[i]
		nearby := o.Source == FromNeighbour
		r.Ladder[o.Rung] = Rung{
			Kbps: r.Ladder[o.Rung].Kbps, AverageKbps: r.Ladder[o.Rung].AverageKbps, Key: o.Key, SizeBytes: o.SizeBytes, CachedAhead: o.CachedAhead, Nearby: nearby,
			Fetchable: o.Source == FromOrigin, Arriving: o.Arriving,
			Cached: o.Source == FromStore || o.Source == FromTranscoder || (nearby && o.Rung != r.Requested),
		}
	}
}
