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

// Dispensable returns the renditions that thin marks, which is given each ladder's bitrates. It passes over
// a ladder whose rungs differ in more than quality, for a player may be unable to play those that would stay.
func (t *Title) Dispensable(thin func(ladderKbps []float64) (bits uint64)) (dropped []*Rendition) {
	kept := map[string]bool{"": true}
	for _, set := range t.Sets {
		video := slices.DeleteFunc(slices.Clone(set.Renditions), func(r *Rendition) bool { return !r.Video })
		var ladderKbps []float64
		for _, r := range video {
			if r.Class == video[0].Class && r.Kbps > 0 {
				ladderKbps = append(ladderKbps, r.Kbps)
			}
		}
		bits := uint64(0)
		if len(ladderKbps) == len(video) {
			bits = thin(ladderKbps)
		}
		for _, r := range set.Renditions {
			if i := slices.Index(video, r); i >= 0 && bits>>i&1 == 1 {
				dropped = append(dropped, r)
			} else {
				kept[r.ID] = true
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
