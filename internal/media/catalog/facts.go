package catalog

import (
	"math"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// facts are what a stream's segments have shown that its manifest does not say.
type facts struct{ known atomic.Pointer[fact] }

type fact struct {
	never     string
	transport *splice.Transport
	// closed says that a segment other than the first was seen to start with a closed key frame. The first does so even
	// with open GOPs.
	closed bool

	// Of the last segment seen: how far the media's clock is from the manifest's.
	timed            bool
	discontinuity    int64
	atSec, offsetSec float64
}

func (f *facts) get() fact {
	if known := f.known.Load(); known != nil {
		return *known
	}
	return fact{}
}

func (f *facts) forget() { f.known.Store(nil) }

// RuleOut records that m's segment shows its rendition to be unfit for virtual hits. That holds until the segment is
// purged.
func (c *Catalog) RuleOut(m *Match, reason string) {
	if f := m.stream.facts.get(); f.never == "" {
		f.never = reason
		m.stream.facts.known.Store(&f)
		file, _, _ := manifest.CutSpan(m.URL())
		c.blamed.Add(file, m.stream.facts, 1)
	}
}

// Saw records that the segment starts with a closed key frame, when that is shown and, for MPEG-TS, its streams.
func (m *Match) Saw(startSec float64, transport *splice.Transport) {
	old := m.stream.facts.known.Load()
	f := fact{
		transport:     transport,
		timed:         true,
		discontinuity: m.Segment.Discontinuity,
		atSec:         m.Segment.StartSec,
		offsetSec:     startSec - m.Segment.StartSec,
	}
	if old != nil && old.timed {
		f.closed = old.closed || old.atSec != f.atSec
		if transport != nil && old.transport != nil && !transport.Deep && old.discontinuity == f.discontinuity &&
			transport.Conflict(old.transport) == "" {
			f.transport = old.transport
		}
	}
	if old == nil || (old.never == "" && *old != f) {
		known := f
		m.stream.facts.known.CompareAndSwap(old, &known)
	}
}

// RuledOut returns the reason given to [Catalog.RuleOut], or nothing.
func (m *Match) RuledOut() string { return m.stream.facts.get().never }

// KnowsStreams reports whether the frame rate and audio of m's rendition, which is MPEG-TS, are known at m.
func (m *Match) KnowsStreams() bool {
	f := m.stream.facts.get()
	return f.transport != nil && f.transport.Deep && f.discontinuity == m.Segment.Discontinuity
}

// KnowsClosed reports whether m's rendition has been seen to have closed GOPs.
func (c *Catalog) KnowsClosed(m *Match) bool {
	f := m.stream.facts.get()
	if f.closed || !f.timed {
		return f.closed
	}
	first, ok := c.First(m.Rendition)
	return ok && first.Segment.StartSec != f.atSec
}

// Misfit says why a substitute's own bytes rule it out for m, or is empty.
// It compares them with the last segment seen of m's rendition.
func (m *Match) Misfit(startSec float64, transport *splice.Transport) string {
	f := m.stream.facts.get()
	if !f.timed || f.discontinuity != m.Segment.Discontinuity {
		return f.never
	}
	if transport != nil && f.transport != nil {
		if conflict := transport.Conflict(f.transport); conflict != "" {
			return conflict
		}
	}
	// A manifest's times are often nominal: they wander within a segment, and 29.97 frames a second drift from 30.
	toleranceSec := sameTimeSec
	if distanceSec := math.Abs(m.Segment.StartSec - f.atSec); distanceSec > 0 {
		toleranceSec += m.Segment.DurationSec/2 + 0.002*distanceSec
	}
	if math.Abs(startSec-m.Segment.StartSec-f.offsetSec) > toleranceSec {
		return "different timing offsets"
	}
	return f.never
}
