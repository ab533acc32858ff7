package preload

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const maxObjects = 1_000_000 // of one title

// A plan is the objects of a title, each once, in the order in which a viewer needs them.
type plan struct {
	objects      []object
	listed       map[string]bool
	ids, omitted []string // of all renditions, and of those that are left out
}

type object struct {
	url   string
	atSec float64
	// mayLack is for the last segment of a template, which a rounded duration can promise in vain.
	mayLack bool
}

func (p *plan) add(url string, atSec float64) {
	if url != "" && !p.listed[url] {
		p.listed[url], p.objects = true, append(p.objects, object{url: url, atSec: atSec})
	}
}

// beforeAll is the time of what a player needs before any segment.
const beforeAll = -1

// plan reads the manifests. The title's own is not among the objects.
func (j *job) plan(address string) (*plan, error) {
	p := &plan{listed: map[string]bool{}}
	doc, err := j.read(p, address, nil)
	if err != nil {
		return nil, err
	}
	if doc.Playlist != nil {
		j.addPlaylist(p, doc.Playlist, true)
		return p, nil
	}
	chosen, err := j.choose(doc, j.rungs)
	if err != nil {
		return nil, err
	}
	omitted := map[string]bool{}
	for _, set := range doc.Sets {
		for _, r := range set.Renditions {
			p.ids = append(p.ids, r.ID)
			if !chosen[r.ID] {
				omitted[r.ID] = true
			}
			// A player that is on another rung when the link fails needs that rung's playlist and init segment, to be given a substitute.
			if err := j.addRendition(p, &r, doc.Variables, chosen[r.ID]); err != nil && chosen[r.ID] {
				return nil, fmt.Errorf("rendition %.80q: %w", r.ID, err)
			}
		}
	}
	p.omitted = slices.Sorted(maps.Keys(omitted))
	slices.SortStableFunc(p.objects, func(a, b object) int { return cmp.Compare(a.atSec, b.atSec) })
	return p, nil
}

func (j *job) addRendition(p *plan, r *manifest.Rendition, variables map[string]string, whole bool) error {
	switch {
	case !whole && !r.Video:
		return nil
	case r.PlaylistURL != "":
		doc, err := j.read(p, r.PlaylistURL, variables)
		if err != nil {
			return err
		} else if doc.Playlist == nil {
			return errors.New("it is no media playlist")
		}
		p.add(r.PlaylistURL, beforeAll)
		j.addPlaylist(p, doc.Playlist, whole)
	case r.Segments != nil:
		return addSegments(p, r.Segments, whole)
	case r.FileURL == "":
		return fmt.Errorf("its segments cannot be listed: %s", r.Never)
	case whole:
		p.add(r.FileURL, 0)
	}
	return nil
}

func (j *job) addPlaylist(p *plan, playlist *manifest.Playlist, whole bool) {
	for _, url := range playlist.KeyURLs {
		if j.Cache.Origins.Base(url) != "" && whole {
			p.add(url, beforeAll)
		} else if whole {
			j.warn("its keys come from elsewhere, so players need that server too")
		}
	}
	for _, s := range playlist.All {
		p.add(s.InitURL, beforeAll)
		if whole {
			p.add(s.URL, s.StartSec)
		}
	}
}

func addSegments(p *plan, segments manifest.Segments, whole bool) error {
	before, count := len(p.objects), 0
	for s := range segments.Each() {
		p.add(s.InitURL, beforeAll)
		if !whole {
			break
		}
		count++
		if max(count, len(p.objects)) > maxObjects {
			return fmt.Errorf("the title has more than %d segments, or no end", maxObjects)
		}
		p.add(s.URL, s.StartSec)
	}
	if _, isTemplate := segments.(*manifest.Template); isTemplate && len(p.objects) > before+2 {
		p.objects[len(p.objects)-1].mayLack = true
	}
	return nil
}

// read returns a manifest with its byte ranges as URLs of their own, which are stored as those ranges. It adds the indexes that this took.
func (j *job) read(p *plan, address string, variables map[string]string) (*manifest.Document, error) {
	body, err := j.download(address, func(e *cache.Entry) ([]byte, error) {
		if !e.Response.Manifest {
			return nil, errors.New("it is neither an MPD nor an HLS playlist")
		}
		return e.Bytes(manifest.MaxBytes)
	})
	if err != nil {
		return nil, err
	}
	_, _ = j.Manifests.Fetcher(j.credentials)(j.ctx, address) // tells the catalog, so that the segments are stored as media of their title
	if bytes.Contains(body, []byte("<ContentProtection")) {
		j.warn("it is under DRM, so players need their licence server too")
	}
	var mu sync.Mutex
	var readErr error
	splitter := manifest.Splitter{URL: address, Reaches: func(string) bool { return true }, Read: func(file string, index manifest.Span) ([]byte, error) {
		data, err := j.download(manifest.SpanURL(file, index), func(e *cache.Entry) ([]byte, error) { return e.Bytes(manifest.MaxBytes) })
		mu.Lock()
		defer mu.Unlock()
		readErr = cmp.Or(readErr, err)
		p.add(manifest.SpanURL(file, index), beforeAll)
		p.add(manifest.SpanURL(file, manifest.Span{Last: index.Last}), beforeAll) // Media3 asks for the init segment and the index in one
		return data, err
	}}
	if split := splitter.Split(body); split != nil {
		body = split
	}
	doc, err := manifest.Parse(body, manifest.Source{URL: address, Imports: variables})
	if err == nil && doc.Live {
		err = errors.New("it is live, and only a whole title can be preloaded")
	}
	return doc, cmp.Or(readErr, err)
}
