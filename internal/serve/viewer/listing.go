package viewer

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/media/catalog"
)

// A listing is the renditions that every manifest of one name had when it was sent to one client.
// Viewers on different plans can look like one client, so only what all of them were shown counts.
type listing struct {
	identities []uint64
	at         time.Time
}

func (r *Registry) listingKey(c Client, t *catalog.Title) playbackKey {
	return playbackKey{r.keyOf(c), maphash.String(r.seed, t.Name)}
}

// NoteListing records which renditions a client has been shown.
func (r *Registry) NoteListing(c Client, t *catalog.Title, now time.Time) {
	const forgottenAfter = 6 * time.Hour
	key, identities := r.listingKey(c, t), t.Identities()
	if old, ok := r.listings.Get(key); ok && now.Sub(old.at) < time.Minute && slices.Equal(old.identities, identities) {
		return // a live player reloads every few seconds, and need not take the lock
	}
	r.listingMu.Lock()
	defer r.listingMu.Unlock()
	if old, ok := r.listings.Get(key); ok && now.Sub(old.at) < forgottenAfter {
		identities = slices.DeleteFunc(slices.Clone(old.identities), func(id uint64) bool {
			_, listed := slices.BinarySearch(t.Identities(), id)
			return !listed
		})
	}
	r.listings.Add(key, listing{identities, now}, 1)
}

// Lists reports whether a rendition is in the client's own manifest. Where that is unknown, only a manifest for all counts.
func (r *Registry) Lists(c Client, rendition *catalog.Rendition) bool {
	t := rendition.Set.Title
	key := r.listingKey(c, t)
	own, ok := r.listings.Get(key)
	if !ok {
		key.session = 0 // as in Loaded
		own, ok = r.listings.Get(key)
	}
	if !ok {
		return !t.Personal
	}
	return slices.Contains(own.identities, rendition.Identity())
}

// NoteUnlisted records which bitrates the edge has left out of the manifest that a client has just been sent.
func (r *Registry) NoteUnlisted(c Client, audience uint64, kbps []float64) {
	if key := (playbackKey{r.keyOf(c), audience}); len(kbps) > 0 {
		r.unlisted.Add(key, kbps, 1)
	} else if _, noted := r.unlisted.Get(key); noted {
		r.unlisted.Remove(key)
	}
}

// Unlisted returns them. The list must not be changed.
func (r *Registry) Unlisted(c Client, audience uint64) []float64 {
	key := playbackKey{r.keyOf(c), audience}
	kbps, ok := r.unlisted.Get(key)
	key.session = 0
	if !ok { // as in Loaded
		kbps, _ = r.unlisted.Get(key)
	}
	return kbps
}
