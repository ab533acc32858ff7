package catalog

import (
	"cmp"
	"context"
	"slices"
	"time"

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
	Checked        bool   `json:"checked"` // false if the edge has yet to find that out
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

// Report says what is known of a title, or can be found out with stored, which must read only what is cached.
func (c *Catalog) Report(t *Title, cached func(url string) bool, stored func(url string) ([]byte, error)) TitleReport {
	report := TitleReport{Name: t.Name, Live: t.Live, Sets: []SetReport{}}
	for _, set := range t.Sets {
		described := SetReport{Name: set.Name}
		for _, r := range set.Renditions {
			if r.Video {
				described.Renditions = append(described.Renditions, c.describe(r, cached, stored, &report.Live))
			}
		}
		if len(described.Renditions) > 0 {
			report.Sets = append(report.Sets, described)
		}
	}
	return report
}

func (c *Catalog) describe(
	r *Rendition, cached func(url string) bool, stored func(url string) ([]byte, error), live *bool,
) RenditionReport {
	d := RenditionReport{Kbps: r.Kbps, Height: r.Height, Reason: "not requested yet"}
	var held []bool
	never := ""
	c.walk(r, func(m *Match) {
		held, *live = append(held, cached(m.URL())), *live || m.Live
		never = m.Reason()
	})
	d.cover(held)
	if v := r.verdict.Load(); v != nil {
		d.Reason, d.Checked = v.Reason, true
	} else if d.CachedSegments > 0 {
		d.Reason, d.Checked = c.judgeFromCache(r, stored)
	}
	if known := cmp.Or(r.Never, never, r.stream.facts.get().never); known != "" {
		d.Reason, d.Checked = known, true
	}
	d.Switchable = d.Reason == ""
	return d
}

// cover notes which of the rendition's segments are cached.
func (d *RenditionReport) cover(held []bool) {
	d.Segments, d.Coverage = len(held), []float64{}
	for bin := range slices.Chunk(held, max(1, (len(held)+coverageBins-1)/coverageBins)) {
		count := 0
		for _, isHeld := range bin {
			if isHeld {
				count++
			}
		}
		d.CachedSegments += count
		d.Coverage = append(d.Coverage, float64(count)/float64(len(bin)))
	}
}

// FilmReport describes a plain video file as a title with one rendition, whose segments are its slices.
func FilmReport(name string, held []bool) TitleReport {
	only := RenditionReport{Checked: true, Reason: "it is a plain file, with one quality"}
	only.cover(held)
	return TitleReport{Name: name, Sets: []SetReport{{Renditions: []RenditionReport{only}}}}
}

// judgeFromCache is for a rendition that nobody has asked for since the edge started.
func (c *Catalog) judgeFromCache(r *Rendition, stored func(url string) ([]byte, error)) (reason string, checked bool) {
	const unchecked = "it is checked at its next request"
	for _, other := range r.Set.Renditions {
		first, listed := c.First(other)
		if !other.Video {
			continue
		} else if !listed {
			return unchecked, false
		}
		// A fetch that fails would keep viewers from virtual hits for a while, so none is begun that could.
		if url := first.InitURL(); url != "" {
			if _, err := stored(url); err != nil {
				return unchecked, false
			}
		}
	}
	first, _ := c.First(r)
	ladder := c.Ladder(&first, time.Second, func() Fetch {
		return func(_ context.Context, url string) ([]byte, error) { return stored(url) }
	})
	return ladder.Reason, !ladder.Unsettled
}

// Files returns the URLs of a title as far as it is known: its manifest, playlists, init segments, single files and
// first 10,000 segments.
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

// LaterReason says why the last of a rendition's segments can take no part in virtual hits, as after a clear lead, or
// is empty.
func (c *Catalog) LaterReason(r *Rendition) (reason string) {
	c.walk(r, func(m *Match) { reason = m.Reason() })
	return reason
}
