package viewer

import (
	"sync"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A Viewer is one playback of one title. The fields after the mutex need it; the methods take it themselves.
type Viewer struct {
	ID, Address, Group string // as logged

	sync.Mutex
	State               agent.Viewer
	Requests            int
	Awaited             front.Connection // of its last response, until that has arrived
	SentAt              time.Time        // of that response
	History             *predict.History // nil until it is needed
	FirstKbps, LastKbps float64          // as requested
	SightedAt           time.Time        // by the series prefetcher
	Substituted         bool             // it has had a virtual hit

	answers  [8]Answer // a ring
	answered int
}

// An Answer is which bytes a viewer was sent for an object.
type Answer struct {
	Key  store.Key
	Init *splice.Init // whose parameter sets were put in, or nil

	// These are set unless it was the requested rendition. URL is empty for a transcoded segment, which no stored object holds.
	Kbps    float64
	URL     string
	Version store.Version
}

// IsVirtual reports whether the bytes were not the requested rendition's.
func (a *Answer) IsVirtual() bool { return a.Kbps > 0 }

// Remember notes an answer, so that a range can continue it.
func (v *Viewer) Remember(a Answer) {
	v.Lock()
	defer v.Unlock()
	v.answers[v.answered%len(v.answers)] = a
	v.answered++
	v.Substituted = v.Substituted || a.IsVirtual()
}

// Recall returns the last answer for an object. Two players behind one address can
// look like one viewer, so certain is false if the object was answered in two ways.
func (v *Viewer) Recall(key store.Key) (last Answer, found, certain bool) {
	v.Lock()
	defer v.Unlock()
	certain = true
	for i := max(0, v.answered-len(v.answers)); i < v.answered; i++ {
		if a := v.answers[i%len(v.answers)]; a.Key == key {
			certain = certain && (!found || a == last)
			last, found = a, true
		}
	}
	return last, found, certain
}
