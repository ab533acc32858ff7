package site

// A Ladder is the renditions of one title that a player switches between.
type Ladder struct {
	ID         uint64
	FormerID   uint64    // what it was known by until it was found to be that title's, or 0
	Name       string    // of its title
	Kbps       []float64 // rising
	SegmentSec float64
	Live       bool
	Cache      CacheView // nil if nobody has watched it since the edge started
}

// A CacheView says what the cache has of a ladder, from memory alone.
type CacheView interface {
	State(rung int, atSec float64) SegmentState
}

// A SegmentState is that of one segment in one rung.
type SegmentState uint8

// The states.
const (
	Absent  SegmentState = iota // the title has no such segment, or not yet
	Missing                     // it would have to be fetched
	Held                        // cached, or on its way
)

// A Demand is how a ladder has been watched.
type Demand struct {
	Ladder
	WatchedSec float64 // fades by half in three days
	ReachedSec float64 // the furthest that anyone has got
	Watching   float64 // viewers now
	SeenSec    float64 // when it was last asked for, or 0 if that was before the edge started
	// CachedShares has the share of each rung, when it was last looked at, or is nil. It is replaced, and never
	// changed.
	CachedShares []float64
	Filled       uint32 // a bit for each rung that filling has chosen
}

// Viewings returns how often it has been watched through.
func (d *Demand) Viewings() float64 { return d.WatchedSec / d.ReachedSec }

// SampleCache returns the cached share of each rung, up to a little beyond what has been watched. For a rung whose
// manifest is not in memory, it keeps what was last seen. It returns nil if nothing can be told.
func (d *Demand) SampleCache() []float64 {
	if d.Cache == nil || d.Live {
		return d.CachedShares
	}
	shares := make([]float64, len(d.Kbps))
	isKnown := copy(shares, d.CachedShares) > 0
	for rung := range shares {
		if held, listed := d.sampleRung(rung); listed > 0 {
			shares[rung] = held / listed
			isKnown = true
		}
	}
	if !isKnown {
		return nil
	}
	return shares
}

func (d *Demand) sampleRung(rung int) (held, listed float64) {
	const samples, beyondSec = 16, 600
	for i := range samples {
		switch d.Cache.State(rung, (d.ReachedSec+beyondSec)*(float64(i)+0.5)/samples) {
		case Held:
			held++
			listed++
		case Missing:
			listed++
		case Absent:
		}
	}
	return held, listed
}
