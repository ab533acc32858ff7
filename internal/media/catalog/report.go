package catalog

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	// maxWalk bounds a walk through one rendition, which may have no end.
	maxWalk      = 10_000
	coverageBins = 60
)

// A TitleReport describes a title's video for an operator.
type TitleReport struct {
	Name string      `json:"name"`
	Live bool        `json:"live"`
	Sets []SetReport `json:"sets"`
}

// A SetReport describes one set.
type SetReport struct {
	Name       string            `json:"name"`
	Renditions []RenditionReport `json:"renditions"`
}

// A RenditionReport describes one rendition.
type RenditionReport struct {
	Kbps   float64 `json:"kbps"`
	Height int     `json:"height,omitempty"`
	// Switchable says that virtual hits have been found possible. If not, Reason says why.
	Switchable     bool   `json:"switchable"`
	Reason         string `json:"reason,omitempty"`
	Segments       int    `json:"segments"`
	CachedSegments int    `json:"cached_segments"`
	// Coverage is the cached share of each of up to 60 equal stretches.
	Coverage []float64 `json:"coverage"`
}

// walk calls visit for r's segments from the first.
func (c *Catalog) walk(r *Rendition, visit func(*Match)) {
	m, ok := c.First(r)
	for n := 0; ok && n < maxWalk; n++ {
		visit(&m)
		m, ok = c.Next(&m)
	}
}

// Report says what is known of a title, and fetches nothing.
func (c *Catalog) Report(t *Title, cached func(url string) bool) TitleReport {
	report := TitleReport{Name: t.Name, Live: t.Live, Sets: []SetReport{}}
	for _, set := range t.Sets {
		described := SetReport{Name: set.Name}
		for _, r := range set.Renditions {
			if r.Video {
				described.Renditions = append(described.Renditions, c.describe(r, cached, &report.Live))
			}
		}
		if len(described.Renditions) > 0 {
			report.Sets = append(report.Sets, described)
		}
	}
	return report
}

func (c *Catalog) describe(r *Rendition, cached func(url string) bool, live *bool) RenditionReport {
	d := RenditionReport{Kbps: r.Kbps, Height: r.Height, Reason: "not requested yet", Coverage: []float64{}}
	var held []bool
	never := ""
	c.walk(r, func(m *Match) {
		held, *live = append(held, cached(m.URL())), *live || m.Live
		if held[len(held)-1] {
			d.CachedSegments++
		}
		never = m.Reason()
	})
	if v := r.verdict.Load(); v != nil {
		d.Reason = v.Reason
	}
	d.Reason = cmp.Or(r.Never, never, r.stream.facts.get().never, d.Reason)
	d.Switchable, d.Segments = d.Reason == "", len(held)
	for bin := range slices.Chunk(held, max(1, (len(held)+coverageBins-1)/coverageBins)) {
		count := 0.0
		for _, isHeld := range bin {
			if isHeld {
				count++
			}
		}
		d.Coverage = append(d.Coverage, count/float64(len(bin)))
	}
	return d
}

// Files returns the URLs of a title as far as it is known: its manifest, playlists, init segments, single files and first 10,000 segments.
func (c *Catalog) Files(t *Title) []string {
	files := []string{t.URL}
	for r := range t.renditions() {
		files = append(files, cmp.Or(r.PlaylistURL, r.FileURL))
		c.walk(r, func(m *Match) {
			init, _, _ := manifest.CutSpan(m.Segment.InitURL)
			segment, _, _ := manifest.CutSpan(m.Segment.URL)
			files = append(files, init, segment)
		})
	}
	return slices.DeleteFunc(slices.Compact(files), func(url string) bool { return url == "" })
}

// Title returns the title with an ID, or nil.
func (c *Catalog) Title(id uint64) *Title {
	defer c.mu.RUnlock(c.mu.RLock())
	return c.titles[id]
}

// LaterReason says why the last of a rendition's segments can take no part in virtual hits, as after a clear lead, or is empty.
func (c *Catalog) LaterReason(r *Rendition) (reason string) {
	c.walk(r, func(m *Match) { reason = m.Reason() })
	return reason
}
