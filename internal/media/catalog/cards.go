package catalog

import (
	"cmp"
	"hash/crc32"
	"maps"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/wire"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Only the titles in use are held in memory. The others sleep on disk, and a small card says which URLs wake them.

const (
	maxCards = 50_000
	// A URL that may be of more titles than this wakes none.
	maxWoken = 8
)

// A card is all that stays in memory of a title.
type card struct {
	id        uint64
	name      string
	usedSec   int64
	prefixes  []uint64 // hashes of how its URLs begin
	playlists []string // the keys of their records
}

// code reports whether the card matches its checksum.
func (k *card) code(c *wire.Codec) bool {
	all := c.Data
	wire.Int(c, &k.id)
	c.String(&k.name)
	wire.Int(c, &k.usedSec)
	wire.Length(c, &k.prefixes)
	for i := range k.prefixes {
		wire.Int(c, &k.prefixes[i])
	}
	wire.Length(c, &k.playlists)
	for i := range k.playlists {
		c.String(&k.playlists[i])
	}
	want := crc32.ChecksumIEEE(c.Data)
	if len(all) > 0 {
		want = crc32.ChecksumIEEE(all[:len(all)-len(c.Data)])
	}
	got := want
	wire.Int(c, &got)
	return got == want && !c.Failed
}

// The hash of prefixes is FNV-1a, which can be had for all beginnings of a URL in one pass.
const firstHash = 14695981039346656037

func nextHash(sum uint64, b byte) uint64 { return (sum ^ uint64(b)) * 1099511628211 }

func (k *card) addPrefix(prefix string) {
	sum := uint64(firstHash)
	for i := range len(prefix) {
		sum = nextHash(sum, prefix[i])
	}
	if prefix != "" && !slices.Contains(k.prefixes, sum) {
		k.prefixes = append(k.prefixes, sum)
	}
}

// sleeps reports whether a title is worth keeping when it leaves memory.
func (t *Title) sleeps() bool { return !t.Live && !t.Personal }

// Everything below needs the catalog's write lock, unless it takes that itself.

// fileCard makes a title's card, or brings it up to date.
func (c *Catalog) fileCard(t *Title) {
	if !t.sleeps() {
		return
	}
	k := &card{id: t.ID, name: t.Name, usedSec: t.usedSec.Load()}
	k.addPrefix(t.URL)
	for r := range t.renditions() {
		if r.PlaylistURL != "" {
			k.playlists = append(k.playlists, playlistRecord(r.stream.name))
			k.addPrefix(r.stream.name)
		}
		switch segments := r.stream.segments.(type) {
		case *manifest.Template:
			k.addPrefix(segments.Stem())
		case *manifest.List:
			k.addPrefix(strings.TrimRight(segments.CommonPrefix(), "0123456789"))
		}
	}
	if old := c.cards[t.ID]; old != nil && slices.Equal(old.prefixes, k.prefixes) {
		old.usedSec = k.usedSec
		return
	}
	c.cards[t.ID] = k
	var codec wire.Codec
	k.code(&codec)
	c.unsaved[cardRecord(t.ID)] = &record{card: codec.Data}
	if len(c.cards) > maxCards {
		for _, old := range c.cardsByUse()[maxCards*9/10:] {
			if c.titles[old.id] == nil {
				c.rouse(old)
				c.dropRecords(old.id, old.playlists)
			}
		}
	}
}

func (c *Catalog) cardsByUse() []*card {
	return slices.SortedFunc(maps.Values(c.cards), func(a, b *card) int { return cmp.Or(cmp.Compare(b.usedSec, a.usedSec), cmp.Compare(a.id, b.id)) })
}

func (c *Catalog) dropRecords(titleID uint64, playlists []string) {
	if c.cards[titleID] != nil {
		c.unsaved[cardRecord(titleID)] = nil
		delete(c.cards, titleID)
	}
	c.unsaved[titleRecord(titleID)] = nil
	for _, key := range playlists {
		c.unsaved[key] = nil
	}
}

func (c *Catalog) lull(k *card) {
	for _, prefix := range k.prefixes {
		c.asleep[prefix] = append(c.asleep[prefix], k)
	}
}

// rouse undoes lull. k may be nil.
func (c *Catalog) rouse(k *card) {
	for i := 0; k != nil && i < len(k.prefixes); i++ {
		unlist(c.asleep, k.prefixes[i], k)
	}
}

// sleepersAt returns the titles that a URL may belong to. The read lock will do.
func (c *Catalog) sleepersAt(url string) (found []*card) {
	sum := uint64(firstHash)
	for i := 0; i < len(url) && len(c.asleep) > 0; i++ {
		sum = nextHash(sum, url[i])
		if cards := c.asleep[sum]; len(cards) > 0 && len(cards) <= maxWoken {
			found = slices.Clone(cards) // the longest prefix counts
		}
	}
	return found
}

// wake reads titles back from the disk.
func (c *Catalog) wake(cards []*card) {
	c.waking.Lock() // so that many requests for one title read it once
	defer c.waking.Unlock()
	for _, k := range cards {
		if c.Title(k.id) != nil {
			continue
		}
		c.restore(c.read(titleRecord(k.id)))
		for _, key := range k.playlists {
			c.restore(c.read(key))
		}
		c.mu.Lock()
		if c.rouse(k); c.titles[k.id] == nil { // it is damaged, or has another ID under other settings
			c.dropRecords(k.id, nil)
		}
		c.mu.Unlock()
	}
}

// Named returns the titles with a name, whether they have been used lately or not.
func (c *Catalog) Named(name string) []*Title {
	reading := c.mu.RLock()
	cards := slices.DeleteFunc(slices.Collect(maps.Values(c.cards)), func(k *card) bool { return k.name != name })
	c.mu.RUnlock(reading)
	c.wake(cards)
	return slices.DeleteFunc(c.Titles(), func(t *Title) bool { return t.Name != name })
}
