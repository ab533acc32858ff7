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

// Dispensable returns the renditions that thin marks in every ladder that they belong to. A ladder is the video of
// one codec, audio group, host and so on, for a device may be confined to that. thin is given each one, in rising bitrate.
func (t *Title) Dispensable(thin func(ladder []*Rendition) (bits uint64)) (dropped []*Rendition) {
	kept := map[string]bool{"": true}
	for _, set := range t.Sets {
		ladders := map[string][]*Rendition{}
		for _, r := range set.Renditions {
			if !r.Video || r.Kbps == 0 {
				kept[r.ID] = true
				continue
			}
			dropped = append(dropped, r)
			for _, name := range r.Ladders {
				ladders[name] = append(ladders[name], r)
			}
		}
		for _, ladder := range ladders {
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
