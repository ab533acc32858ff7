package choice

import (
	"cmp"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// A Request is a viewer's request for a video segment.
type Request struct {
	Place       cachepolicy.Place
	DurationSec float64
	Ladder      []Rung // rising
	Requested   int
	// Unlisted has a bit for each rung that was left out of the viewer's manifest.
	Unlisted uint64
	// AudioKbps is what players add to a rung's bitrate, for a track that the manifest declares apart.
	AudioKbps    float64
	RoundTripSec float64 // to the viewer; 0 if unknown
	Report       playback.Report
	// Origin names where a fetch would go, if there are several such places.
	Origin string
	// NeighbourSecPerMB is how much longer a neighbour's segment takes than a cached one.
	NeighbourSecPerMB float64
}

// A Rung is one rendition of the requested segment.
type Rung struct {
	Kbps        float64 // as the manifest declares it
	AverageKbps float64 // if the manifest declares a mean beside that peak
}

func (r Rung) meanKbps() float64 { return cmp.Or(r.AverageKbps, r.Kbps) }

func (r Rung) forLevers() levers.Rung { return levers.Rung{Kbps: r.Kbps, MeanKbps: r.meanKbps()} }

func (r *Request) lists(rung int) bool { return r.Unlisted>>rung&1 == 0 }

// above returns the next rung that the viewer's manifest lists, or 0.
func (r *Request) above(rung int) int {
	for rung++; rung < len(r.Ladder); rung++ {
		if r.lists(rung) {
			return rung
		}
	}
	return 0
}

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
	Rung        int // index into the request's ladder
	Source      Source
	Key         cachepolicy.Key
	SizeBytes   int64 // if it is known
	Arriving    bool  // a fetch of it is under way
	CachedAhead uint8 // as in agent.Option
}

// Holdings say where the rungs of one segment are to be had, from memory alone.
type Holdings interface {
	// Offer reports false unless the source has the rung, and this viewer may have it from there.
	// It sets the offer's key, its size if that is known, and whether it is arriving.
	Offer(rung int, source Source) (Offer, bool)
	// CachedAhead is as in agent.Option.
	CachedAhead(rung int) uint8
}

// An Origin is how the origin is doing, as far as one request knows.
type Origin uint8

// The states of an origin, from the best to the worst.
const (
	Healthy Origin = iota
	Down           // it has failed other requests
	Late           // with the first byte for this one
	Failed         // this one
)

// A Delivery is what the edge saw of a response.
type Delivery struct {
	SizeBytes     int64
	OriginWaitSec float64 // of a fetch: until the origin's first byte
	Complete      bool    // false if it was abandoned or failed
	// Unmeasured says that the time of the last byte is unknown, so that nothing is learned about throughput.
	Unmeasured bool
	// Joined says that the bytes came by a fetch that was already under way.
	// Only the delivery that started a fetch tells how fast the backhaul is.
	Joined bool
	// KeptUp says that the viewer had the last byte of a fetch soon after the edge did.
	KeptUp bool
	// Held says that pacing, and no link, set when it ended.
	Held bool
	// EdgeWaitSec is how long a cached answer waited in the edge before its first byte.
	// The viewer waited that long too, but not for its link.
	EdgeWaitSec float64
}

// KeptUp returns [Delivery.KeptUp] for a fetch that took fetchSec, and whose last byte the viewer had lagSec later.
func KeptUp(fetchSec, lagSec, roundTripSec float64) bool { return lagSec-roundTripSec < fetchSec/4 }

// An Outcome scores a delivery from the edge's estimates.
type Outcome struct {
	Seconds  float64
	StallSec float64
	QoE      float64
	Reward   float64
}
