package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Everything in this file needs the catalog's write lock.

func (t *Title) renditions() iter.Seq[*Rendition] {
	return func(yield func(*Rendition) bool) {
		for _, set := range t.Sets {
			for _, r := range set.Renditions {
				if !yield(r) {
					return
				}
			}
		}
	}
}

// add puts t in place of the title it refreshes, whose facts and playlists it keeps.
func (c *Catalog) add(t *Title) {
	replaced := c.titles[t.ID]
	versions := c.versions[t.URL]
	if replaced == nil && len(versions) > 0 && (versions[0].Live || len(versions) == maxVersions) {
		replaced = versions[0]
	}
	known := map[string]*facts{}
	if replaced != nil && (replaced.Live || replaced.ID == t.ID) {
		for r := range replaced.renditions() {
			known[r.Set.Name+r.stream.name] = r.stream.facts
		}
	}
	for r := range t.renditions() {
		if r.PlaylistURL == "" {
			if f := known[r.Set.Name+r.stream.name]; f != nil {
				r.stream.facts = f
			}
			c.index(r.stream)
		} else if shared := c.playlists[r.stream.name]; shared != nil {
			r.stream = shared
		} else {
			c.playlists[r.stream.name] = r.stream
		}
		r.stream.members = append(r.stream.members, r)
	}
	if replaced != nil {
		if orphaned := c.remove(replaced); replaced.ID != t.ID {
			c.dropRecords(replaced.ID, orphaned)
		}
	}
	c.markLoaded(c.entries[t.ID])
	c.titles[t.ID], c.versions[t.URL] = t, append(c.versions[t.URL], t)
	c.weightBytes += t.weightBytes
}

// remove takes a title out of memory, and returns the playlists that no other there has.
func (c *Catalog) remove(t *Title) (playlists []string) {
	for r := range t.renditions() {
		s := r.stream
		s.members = without(s.members, r)
		if len(s.members) > 0 {
			continue
		}
		c.unindex(s)
		if r.PlaylistURL != "" {
			delete(c.playlists, s.name)
			playlists = append(playlists, playlistRecord(s.name))
		}
	}
	delete(c.titles, t.ID)
	unlist(c.versions, t.URL, t)
	c.weightBytes -= t.weightBytes
	return playlists
}

func (c *Catalog) setPlaylist(s *stream, doc *manifest.Document, fingerprint Fingerprint) {
	playlist := doc.Playlist
	if s.playlist != nil && playlist != s.playlist && !playlist.Continues && !playlist.Equal(s.playlist.List) {
		s.facts.forget()
	}
	c.unindex(s)
	s.playlist, s.segments, s.live, s.body, s.restarted = playlist, playlist.List, doc.Live, fingerprint, false
	c.index(s)
	for _, r := range s.members {
		r.Set.Title.revision.Add(1)
	}
}

func (c *Catalog) index(s *stream) {
	if url := s.firstInitURL(); url != "" {
		c.inits.Add(c.Key(url), s, 1)
	}
	switch segments := s.segments.(type) {
	case *manifest.Template:
		c.byStem[segments.Stem()] = append(c.byStem[segments.Stem()], s)
	case *manifest.List:
		for _, family := range segments.Families {
			c.byFamily[family] = append(c.byFamily[family], s)
		}
		c.weightBytes += segments.WeightBytes()
	}
}

func (s *stream) firstInitURL() string {
	if s.segments == nil {
		return ""
	}
	first, _ := s.segments.First()
	return first.InitURL
}

func (c *Catalog) unindex(s *stream) {
	key := c.Key(s.firstInitURL())
	if indexed, _ := c.inits.Get(key); indexed == s {
		c.inits.Remove(key)
	}
	switch segments := s.segments.(type) {
	case *manifest.Template:
		unlist(c.byStem, segments.Stem(), s)
	case *manifest.List:
		for _, family := range segments.Families {
			unlist(c.byFamily, family, s)
		}
		c.weightBytes -= segments.WeightBytes()
	}
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}

func unlist[K, T comparable](lists map[K][]T, key K, item T) {
	lists[key] = without(lists[key], item)
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

// trim takes the longest unused of a few titles out of memory, until the limits hold.
func (c *Catalog) trim() {
	const sampled = 16
	for len(c.titles) > maxTitles || (c.weightBytes > memory.Scaled(maxWeightBytes) && len(c.titles) > 0) {
		var oldest *Title
		seen := 0
		for _, t := range c.titles {
			if oldest == nil ||
				cmp.Or(cmp.Compare(t.usedSec.Load(), oldest.usedSec.Load()),
					cmp.Compare(t.learnedNS, oldest.learnedNS)) < 0 {
				oldest = t
			}
			seen++
			if seen == sampled {
				break
			}
		}
		c.updateEntry(oldest)
		if playlists := c.remove(oldest); oldest.isKeptOnDisk() && c.Read != nil {
			c.markUnloaded(c.entries[oldest.ID])
		} else {
			c.dropRecords(oldest.ID, playlists)
		}
	}
}
