package agent

import (
	"math"
	"sync"
	"sync/atomic"
)

// viewerLinks are running means over the links of all viewers. Every delivery adds to them, and nobody waits for that.
type viewerLinks struct {
	mu                        sync.Mutex // is held to write
	hitSamples, accessSamples float64
	logHitMbps                sharedFloat // from deliveries that nothing else held back
	logAccess, logVariance    sharedFloat
}

type sharedFloat struct{ bits atomic.Uint64 }

func (f *sharedFloat) get() float64      { return math.Float64frombits(f.bits.Load()) }
func (f *sharedFloat) set(value float64) { f.bits.Store(math.Float64bits(value)) }

// follow moves a mean of so many samples towards one more.
func (f *sharedFloat) follow(sample, samples float64) { f.set(f.get() + (sample-f.get())/samples) }

func (l *viewerLinks) note(s linkSample) {
	const remembered = 1000
	if !l.mu.TryLock() {
		return // one sample in a thousand is not worth waiting for
	}
	defer l.mu.Unlock()
	if s.wasHit {
		l.hitSamples = min(l.hitSamples+1, remembered)
		l.logHitMbps.follow(s.logAccess, l.hitSamples)
	}
	l.accessSamples = min(l.accessSamples+1, remembered)
	distance := s.logAccess - l.logAccess.get()
	l.logAccess.follow(s.logAccess, l.accessSamples)
	l.logVariance.follow(distance*(s.logAccess-l.logAccess.get()), l.accessSamples)
}

// A population is the spread of access rates over viewers.
type population struct{ logMbps, deviation float64 }

func (l *viewerLinks) population() population {
	const minDeviation = 0.3
	return population{l.logAccess.get(), max(minDeviation, math.Sqrt(l.logVariance.get()))}
}

// reach returns the share of viewers whose link carries kbps.
func (p population) reach(kbps float64) float64 {
	const logisticPerNormal = 1.7
	return 1 / (1 + math.Exp(logisticPerNormal*(math.Log(kbps/1e3)-p.logMbps)/p.deviation))
}
