package viewer

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A Viewer is one playback of one title. The fields after the mutex need it.
type Viewer struct {
	ID string // as logged
	*Household
	// Unfinished says that its last segment has not arrived whole, so that the player may ask for it again.
	Unfinished atomic.Bool

	sync.Mutex
	State               agent.Viewer
	Requests            int
	Awaited             front.Connection // of its last response, until that has arrived
	SentAt              time.Time        // of that response
	History             *predict.History // nil until it is needed
	FirstKbps, LastKbps float64          // as requested
	Unfetchable         []float64        // the bitrates that were fetched in vain in its name
	CountedIn           int64            // for the count of those who are watching
	SightedAt           time.Time        // by the series prefetcher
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
func (h *Household) Remember(a Answer) {
	const keptForEach = 8
	if a.IsVirtual() {
		h.Substituted.Store(true)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if kept := keptForEach * max(1, len(h.trails)); len(h.answers) >= 2*kept {
		h.answers = slices.Delete(h.answers, 0, len(h.answers)-kept)
	}
	h.answers = append(h.answers, a)
}

// Recall returns the last answer for an object. A range does not show which of the
// household's viewers sent it, so certain is false if the object was answered in two ways.
func (h *Household) Recall(key store.Key) (last Answer, found, certain bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	certain = true
	for _, a := range h.answers {
		if a.Key == key {
			certain = certain && (!found || a == last)
			last, found = a, true
		}
	}
	return last, found, certain
}
