package viewer

import (
	"slices"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// This file is about what a cohort has been sent.

// An Answer is which bytes a viewer was sent for an object.
type Answer struct {
	Key  store.Key
	Init *splice.Init // whose parameter sets were put in, or nil

	// These are set unless it was the requested rendition. URL is empty for a transcoded segment, which no stored
	// object holds.
	Kbps    float64
	URL     string
	Version store.Version
}

// IsVirtual reports whether the bytes were not the requested rendition's.
func (a *Answer) IsVirtual() bool { return a.Kbps > 0 }

// Remember notes an answer, so that a range can continue it.
func (h *Cohort) Remember(a Answer) {
	const keptForEach = 8
	if a.IsVirtual() {
		h.substituted.Store(true)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if kept := keptForEach * max(1, len(h.playbacks)); len(h.answers) >= 2*kept {
		h.answers = slices.Delete(h.answers, 0, len(h.answers)-kept)
	}
	h.answers = append(h.answers, a)
}

// Recall returns the last answer for an object. A range does not show which of the
// cohort's viewers sent it, so certain is false if the object was answered in two ways.
func (h *Cohort) Recall(key store.Key) (last Answer, found, certain bool) {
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

// Substituted reports whether one of them has had a virtual hit.
func (h *Cohort) Substituted() bool { return h.substituted.Load() }

// NoteStorable records whether their last miss could be stored.
func (h *Cohort) NoteStorable(storable bool) { h.unstorable.Store(!storable) }

// Storable reports false if fetching ahead for them would be in vain.
func (h *Cohort) Storable() bool { return !h.unstorable.Load() }
