package viewer

import (
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

// A Listing is a title's manifest as a client was last sent it. Its lists must not be changed.
type Listing struct {
	// Query is the one that the client sent. The title's own URL may hold another viewer's token.
	Query    string
	Thinning catalog.Thinning

	name     string
	audience uint64
	// identities are the renditions that every manifest of that name had.
	// Viewers on different plans can look like one client, so only what all of them were shown counts.
	identities []uint64
	at         time.Time
	loads      int // how often it has been sent
}

// NoteManifest records that the client is being sent a title's manifest.
func (c *Client) NoteManifest(t *catalog.Title, sent Listing, now time.Time) {
	sent.Query, sent.name, sent.audience, sent.identities, sent.at = strings.Clone(sent.Query), t.Name, t.Audience,
		t.Identities(), now
	c.grow(c.addListing(t.ID, sent))
}

func (c *Client) addListing(titleID uint64, sent Listing) (growth int) {
	const forgottenAfter, loadedTitles = 6 * time.Hour, 16
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Contains(c.loaded, titleID) {
		c.loaded = append([]uint64{titleID}, c.loaded[:min(len(c.loaded), loadedTitles-1)]...)
	}
	sent.loads = 1
	for _, old := range c.listings {
		if old.audience == sent.audience {
			sent.loads += old.loads
		}
		if old.name == sent.name && sent.at.Sub(old.at) < forgottenAfter &&
			!slices.Equal(old.identities, sent.identities) {
			sent.identities = slices.DeleteFunc(slices.Clone(sent.identities), func(id uint64) bool {
				_, listed := slices.BinarySearch(old.identities, id)
				return !listed
			})
		}
	}
	before := weigh(c.listings)
	c.listings = slices.DeleteFunc(c.listings, func(old Listing) bool { return old.audience == sent.audience })
	c.listings = append(c.listings[max(0, len(c.listings)+1-maxTitles):], sent)
	return weigh(c.listings) - before
}

// sessionless returns the client's record without CMCD, or nil. A player that the MPD asks for CMCD sends none for the
// MPD.
func (c *Client) sessionless() *Client {
	key := c.key
	key.session = 0
	if other, _ := c.registry.clients.Get(key); key != c.key {
		return other
	}
	return nil
}

// Loaded returns the IDs of the titles whose manifests the client has fetched lately.
func (c *Client) Loaded() []uint64 {
	c.mu.Lock()
	loaded := c.loaded
	c.mu.Unlock()
	if other := c.sessionless(); loaded == nil && other != nil {
		return other.Loaded()
	}
	return loaded
}

// latest returns the newest listing that matches.
func (c *Client) latest(matches func(*Listing) bool) (found Listing, ok bool) {
	c.mu.Lock()
	for i := len(c.listings) - 1; i >= 0 && !ok; i-- {
		ok = matches(&c.listings[i])
		if ok {
			found = c.listings[i]
		}
	}
	c.mu.Unlock()
	if other := c.sessionless(); !ok && other != nil {
		return other.latest(matches)
	}
	return found, ok
}

// Listing returns the zero value if the client has not been sent the title's manifest.
func (c *Client) Listing(t *catalog.Title) Listing {
	found, _ := c.latest(func(l *Listing) bool { return l.audience == t.Audience })
	return found
}

// EarlierThinning returns how the client's last copy of a manifest was thinned, if the next one has to be the same.
//
// An app may name a rung by its position in the list, and load the list again hours later, as Media3's downloads do.
// A player in a browser does neither, so its list is kept only through a quick reload.
func (c *Client) EarlierThinning(t *catalog.Title, now time.Time) (catalog.Thinning, bool) {
	keptFor := 24 * time.Hour
	if FamilyOf(c.device.UserAgent) == playback.Web {
		keptFor = 10 * time.Second
	}
	earlier := c.Listing(t)
	if now.Sub(earlier.at) > keptFor || !slices.Equal(earlier.identities, t.Identities()) {
		return catalog.Thinning{}, false
	}
	return earlier.Thinning, true
}

// Lists reports whether a rendition is in the client's own manifest. Where that is unknown, only a manifest for all
// counts.
func (c *Client) Lists(r *catalog.Rendition) bool {
	if own, ok := c.latest(func(l *Listing) bool { return l.name == r.Set.Title.Name }); ok {
		return slices.Contains(own.identities, r.Identity())
	}
	return !r.Set.Title.Personal
}

func weigh(listings []Listing) (weight int) {
	for i := range listings {
		weight += 1 + len(listings[i].Query)/bytesPerWeight
	}
	return weight
}
