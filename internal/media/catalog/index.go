package catalog

import (
	"iter"
	"slices"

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
	if versions := c.versions[t.URL]; replaced == nil && len(versions) > 0 && (versions[0].Live || len(versions) == maxVersions) {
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
		c.remove(replaced)
	}
	c.titles[t.ID], c.versions[t.URL] = t, append(c.versions[t.URL], t)
	c.weightBytes += t.weightBytes
}

func (c *Catalog) remove(t *Title) {
	for r := range t.renditions() {
		s := r.stream
		if s.members = without(s.members, r); len(s.members) > 0 {
			continue
		}
		c.unindex(s)
		if r.PlaylistURL != "" {
			delete(c.playlists, s.name)
			c.unsaved[playlistRecord(s)] = nil
		}
	}
	delete(c.titles, t.ID)
	unlist(c.versions, t.URL, t)
	c.weightBytes -= t.weightBytes
	c.unsaved[titleRecord(t)] = nil
}

func (c *Catalog) setPlaylist(s *stream, doc *manifest.Document, fingerprint Fingerprint) {
	playlist := doc.Playlist
	if s.playlist != nil && playlist != s.playlist && !playlist.Continues {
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

// trim forgets the longest unused of a few titles, until the limits hold.
func (c *Catalog) trim() {
	const sampled = 16
	for len(c.titles) > maxTitles || (c.weightBytes > maxWeightBytes && len(c.titles) > 0) {
		var oldest *Title
		seen := 0
		for _, t := range c.titles {
			if oldest == nil || t.usedSec.Load() < oldest.usedSec.Load() {
				oldest = t
			}
			seen++
			if seen == sampled {
				break
			}
		}
		c.remove(oldest)
	}
}
