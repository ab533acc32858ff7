package catalog

import (
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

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

// MayBePlainH264 reports whether, for all that is known so far, the title's video is clear H.264 in fragmented MP4.
func (c *Catalog) MayBePlainH264(t *Title) bool {
	defer c.mu.RUnlock(c.mu.RLock())
	for r := range t.renditions() {
		isH264 := r.Codecs == "" || strings.Contains(r.Codecs, "avc")
		isTransportStream := r.stream.segments != nil && r.stream.firstInitURL() == ""
		if r.Video && (!isH264 || isTransportStream || r.License != "") {
			return false
		}
	}
	return true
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

// Ladder returns the video that a player of r switches in, in rising bitrate, or nil. That is the video of one codec,
// audio group, host and so on, because a device may be confined to it.
func (r *Rendition) Ladder() []*Rendition {
	if !r.Video || r.Kbps == 0 {
		return nil
	}
	return r.Set.ladders[r.Ladders[0]]
}

// LadderMark tells a title's ladders apart, because each has an audience of its own. It is 0 for the first one in
// H.264, and the same for the first one of any other codec in all manifests of a programme.
func LadderMark(ladder []*Rendition) (mark uint64) {
	family := manifest.VideoFamily(ladder[0].Codecs)
	if family != "" && family != "h264" {
		mark = uint64(crc32.ChecksumIEEE([]byte(family)))
	}
	for first := range ladder[0].Set.Title.renditions() {
		if first.Ladder() == nil || manifest.VideoFamily(first.Codecs) != family {
			continue
		}
		if own := ladderChecksum(ladder); own != ladderChecksum(first.Ladder()) {
			mark |= uint64(own) << 32
		}
		break
	}
	return mark
}

func ladderChecksum(ladder []*Rendition) uint32 {
	text := []byte(ladder[0].Picture)
	for _, r := range ladder {
		text = fmt.Appendf(text, " %g", r.Kbps)
	}
	return crc32.ChecksumIEEE(text)
}

// A Thinning says which of a title's renditions a manifest leaves out. The zero value leaves out none.
// It fits every version of the manifest that has the same [Title.Identities].
type Thinning struct {
	dropped []int // by position in the manifest
	first   int   // the position of the rendition to start with
}

// Drops reports whether r is left out.
func (t Thinning) Drops(r *Rendition) bool { return slices.Contains(t.dropped, r.position) }

// IDs returns those of the renditions that are left out, and that of the one to list first.
func (t Thinning) IDs(title *Title) (dropped []string, first string) {
	for r := range title.renditions() {
		if t.Drops(r) {
			dropped = append(dropped, r.ID)
		} else if r.position == t.first {
			first = r.ID
		}
	}
	return dropped, first
}

// Thin asks a plan which rungs of each ladder to leave out. It keeps those too that some kind of device needs.
func (c *Catalog) Thin(t *Title, unlisted func(ladder []*Rendition) (bits uint64)) Thinning {
	kept := map[string]bool{"": true} // by ID, which may stand for renditions in several periods
	var opening, planned *Rendition   // the author's first video, and the top of its ladder by the plan
	for r := range t.renditions() {
		if r.Ladder() == nil {
			kept[r.ID] = true
		} else if opening == nil || r.position < opening.position {
			opening = r
		}
	}
	for _, set := range t.Sets {
		for name, ladder := range set.ladders {
			top := keepListed(ladder, unlisted(ladder), kept)
			c.keepForConfinedDevices(ladder, top, kept)
			if set == opening.Set && name == opening.Ladders[0] {
				planned = ladder[top]
			}
		}
	}
	var thinning Thinning
	for r := range t.renditions() {
		if !kept[r.ID] {
			thinning.dropped = append(thinning.dropped, r.position)
			thinning.first = planned.position
		}
	}
	return thinning
}

// keepListed returns the highest rung that the plan lists.
func keepListed(ladder []*Rendition, unlisted uint64, kept map[string]bool) (top int) {
	for rung, r := range ladder {
		if unlisted>>rung&1 == 0 {
			kept[r.ID] = true
			top = rung
		}
	}
	return top
}

// keepForConfinedDevices is for devices that lack the higher profiles or licenses of a ladder. Each keeps the lowest
// rung that it can play, and the best up to top.
func (c *Catalog) keepForConfinedDevices(ladder []*Rendition, top int, kept map[string]bool) {
	licenses := c.licenseRanks(ladder)
	profiles := make([]int, len(ladder))
	for rung, r := range ladder {
		profiles[rung] = manifest.ProfileRank(r.Codecs)
	}
	for _, profileLimit := range slices.Compact(slices.Sorted(slices.Values(profiles))) {
		for licenseLimit := range slices.Max(licenses) + 1 {
			var lowest, best *Rendition
			for rung, r := range ladder {
				if profiles[rung] > profileLimit || licenses[rung] > licenseLimit {
					continue
				}
				if lowest == nil {
					lowest = r
				}
				if best == nil || rung <= top {
					best = r
				}
			}
			if lowest != nil {
				kept[lowest.ID] = true
				kept[best.ID] = true
			}
		}
	}
}

// licenseRanks numbers a ladder's licenses from its bottom. A device that has one is taken to have all lower ones.
func (c *Catalog) licenseRanks(ladder []*Rendition) (ranks []int) {
	keys := make([]string, len(ladder))
	isClear := false
	for rung, r := range ladder {
		if last, isRead := c.lastKey(r); isRead {
			keys[rung] = last
			isClear = isClear || last == ""
		}
	}
	isClear = isClear && slices.Max(keys) == ""

	var licenses []string
	for rung, r := range ladder {
		license := r.License + "\n" + r.Class.AdaptationSet + "\n" + keys[rung]
		if r.PlaylistURL != "" && !isClear {
			license += usualTier(r) // HLS names its keys in playlists that may not have been read
		}
		if !slices.Contains(licenses, license) {
			licenses = append(licenses, license)
		}
		ranks = append(ranks, slices.Index(licenses, license))
	}
	return ranks
}

// lastKey returns the key of the last segment in an HLS playlist, because the first ones may be clear.
func (c *Catalog) lastKey(r *Rendition) (key string, isRead bool) {
	defer c.mu.RUnlock(c.mu.RLock())
	if r.stream.playlist == nil {
		return "", false
	}
	last, isRead := r.stream.playlist.Last()
	return last.Key, isRead
}

// usualTier returns the class by which studios usually give renditions their keys.
func usualTier(r *Rendition) string {
	const sdPixels, hdPixels = 1024 * 576, 1920 * 1080
	switch pixels := r.Width * r.Height; {
	case pixels <= sdPixels:
		return "SD"
	case pixels <= hdPixels:
		return "HD"
	}
	return "UHD"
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
