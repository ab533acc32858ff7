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

// Only the titles in use are held in memory. The others stay on disk, and a small index entry says which URLs belong to
// them.

const (
	maxEntries = 50_000
	// A URL that may be of more titles than this loads none.
	maxCandidates = 8
)

// An indexEntry is all that stays in memory of a title.
type indexEntry struct {
	id        uint64
	name      string
	usedSec   int64
	prefixes  []uint64 // hashes of how its URLs begin
	playlists []string // the keys of their records
}

// code encodes or decodes the index entry, and reports whether it matches its checksum.
func (k *indexEntry) code(c *wire.Codec) bool {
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

func (k *indexEntry) addPrefix(prefix string) {
	sum := uint64(firstHash)
	for i := range len(prefix) {
		sum = nextHash(sum, prefix[i])
	}
	if prefix != "" && !slices.Contains(k.prefixes, sum) {
		k.prefixes = append(k.prefixes, sum)
	}
}

// isKeptOnDisk reports whether a title is worth keeping when it leaves memory.
func (t *Title) isKeptOnDisk() bool { return !t.Live && !t.Personal }

// Everything below needs the catalog's write lock, unless it takes that itself.

// updateEntry makes a title's index entry, or brings it up to date.
func (c *Catalog) updateEntry(t *Title) {
	if !t.isKeptOnDisk() {
		return
	}
	k := &indexEntry{id: t.ID, name: t.Name, usedSec: t.usedSec.Load()}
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
	if old := c.entries[t.ID]; old != nil && slices.Equal(old.prefixes, k.prefixes) {
		old.usedSec = k.usedSec
		return
	}
	c.entries[t.ID] = k
	var codec wire.Codec
	k.code(&codec)
	c.unsaved[entryRecord(t.ID)] = &record{indexEntry: codec.Data}
	if len(c.entries) > maxEntries {
		for _, old := range c.entriesByUse()[maxEntries*9/10:] {
			if c.titles[old.id] == nil {
				c.markLoaded(old)
				c.dropRecords(old.id, old.playlists)
			}
		}
	}
}

func (c *Catalog) entriesByUse() []*indexEntry {
	return slices.SortedFunc(maps.Values(c.entries), func(a, b *indexEntry) int {
		return cmp.Or(cmp.Compare(b.usedSec, a.usedSec), cmp.Compare(a.id, b.id))
	})
}

func (c *Catalog) dropRecords(titleID uint64, playlists []string) {
	if c.entries[titleID] != nil {
		c.unsaved[entryRecord(titleID)] = nil
		delete(c.entries, titleID)
	}
	c.unsaved[titleRecord(titleID)] = nil
	for _, key := range playlists {
		c.unsaved[key] = nil
	}
}

func (c *Catalog) markUnloaded(k *indexEntry) {
	for _, prefix := range k.prefixes {
		c.unloaded[prefix] = append(c.unloaded[prefix], k)
	}
}

// markLoaded undoes markUnloaded. k may be nil.
func (c *Catalog) markLoaded(k *indexEntry) {
	for i := 0; k != nil && i < len(k.prefixes); i++ {
		unlist(c.unloaded, k.prefixes[i], k)
	}
}

// unloadedAt returns the titles that a URL may belong to. The read lock will do.
func (c *Catalog) unloadedAt(url string) (found []*indexEntry) {
	sum := uint64(firstHash)
	for i := 0; i < len(url) && len(c.unloaded) > 0; i++ {
		sum = nextHash(sum, url[i])
		if entries := c.unloaded[sum]; len(entries) > 0 && len(entries) <= maxCandidates {
			found = slices.Clone(entries) // the longest prefix counts
		}
	}
	return found
}

// loadTitles reads titles back from the disk.
func (c *Catalog) loadTitles(entries []*indexEntry) {
	c.loading.Lock() // so that many requests for one title read it once
	defer c.loading.Unlock()
	for _, k := range entries {
		if c.Title(k.id) != nil {
			continue
		}
		c.restore(c.read(titleRecord(k.id)))
		for _, key := range k.playlists {
			c.restore(c.read(key))
		}
		c.mu.Lock()
		c.markLoaded(k)
		if c.titles[k.id] == nil { // it is damaged, or has another ID under other settings
			c.dropRecords(k.id, nil)
		}
		c.mu.Unlock()
	}
}

// Named returns the titles with a name, whether they have been used lately or not.
func (c *Catalog) Named(name string) []*Title {
	reading := c.mu.RLock()
	entries := slices.DeleteFunc(slices.Collect(maps.Values(c.entries)), func(k *indexEntry) bool {
		return k.name != name
	})
	c.mu.RUnlock(reading)
	c.loadTitles(entries)
	return slices.DeleteFunc(c.Titles(), func(t *Title) bool { return t.Name != name })
}
