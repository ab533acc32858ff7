package catalog

import "slices"

// Unswitchable reports whether it has been established that no rendition of the title can stand in for another.
func (t *Title) Unswitchable() bool {
	refused := false
	for r := range t.renditions() {
		switch v := r.verdict.Load(); {
		case !r.Video:
		case r.Never != "" || r.stream.facts.get().never != "" || (v != nil && v.Reason != "" && !v.Unsettled):
			refused = true
		case v != nil:
			return false
		}
	}
	return refused
}

func (s *Set) sortIntoLadders() {
	s.ladders = map[string][]*Rendition{}
	for _, r := range s.Renditions {
		for _, name := range r.Ladders {
			if r.Video && r.Kbps > 0 && !slices.Contains(s.ladders[name], r) {
				s.ladders[name] = append(s.ladders[name], r)
			}
		}
	}
}

// Ladder returns the video that a player of r switches in, in rising bitrate, or nil. That is the video of one codec, audio group,
// host and so on, for a device may be confined to it.
func (r *Rendition) Ladder() []*Rendition {
	if !r.Video || r.Kbps == 0 {
		return nil
	}
	return r.Set.ladders[r.Ladders[0]]
}

// Dispensable returns the renditions that thin marks in every ladder that they belong to.
func (t *Title) Dispensable(thin func(ladder []*Rendition) (bits uint64)) (dropped []*Rendition) {
	kept := map[string]bool{"": true}
	for _, set := range t.Sets {
		for _, r := range set.Renditions {
			if r.Ladder() == nil {
				kept[r.ID] = true
			} else {
				dropped = append(dropped, r)
			}
		}
		for _, ladder := range set.ladders {
			bits := thin(ladder)
			for i, r := range ladder {
				kept[r.ID] = kept[r.ID] || bits>>i&1 == 0
			}
		}
	}
	return slices.DeleteFunc(dropped, func(r *Rendition) bool { return kept[r.ID] }) // an ID may stand for others too
}

// HasVideoBesides reports whether some video would be left without the renditions that have those IDs.
func (t *Title) HasVideoBesides(ids []string) bool {
	for r := range t.renditions() {
		if r.Video && !slices.Contains(ids, r.ID) {
			return true
		}
	}
	return false
}
