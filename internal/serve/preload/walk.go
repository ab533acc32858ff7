package preload

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// This file goes through a record's pages as a player would, and lists every object that they name.

const (
	maxObjects = 1_000_000 // of one title
	// beforeAll is the time of what a player needs before any segment.
	beforeAll = -1
)

type object struct {
	url   string
	slice int64 // of a plain file, or 0
	atSec float64
	isKey bool
	// mayLack is for a spare, and for the last segment of a template, which a rounded duration can promise in vain.
	mayLack bool
	// extra is the address of the thumbnails or the interstitial that it belongs to, which the title can do without.
	extra string
}

type walk struct {
	*job
	objects []object
	listed  map[string]bool
	extra   string
}

// objectsAt returns each object once, in the order in which a viewer needs them.
func (j *job) objectsAt(address string) ([]object, error) {
	if j.record.IsPlainFile() {
		return j.partsOfFile(address)
	}
	w := &walk{job: j, listed: map[string]bool{}}
	err := w.manifest(address, nil)
	for _, url := range j.record.Spares {
		w.add(object{url: url, atSec: beforeAll, mayLack: true})
	}
	slices.SortStableFunc(w.objects, func(a, b object) int { return cmp.Compare(a.atSec, b.atSec) })
	return w.objects, err
}

func (w *walk) add(o object) {
	o.extra = w.extra
	if o.url != "" && !w.listed[o.url] {
		w.listed[o.url], w.objects = true, append(w.objects, o)
	}
}

// page follows redirects. It returns none if it has been there before.
func (w *walk) page(address string) (string, *preloads.Page, error) {
	for !w.listed[address] {
		page := w.record.Page(w.request(address).URLKey())
		w.listed[address] = true
		if page == nil {
			return "", nil, fmt.Errorf("%s is not in its record; preload it again", w.Keys.Name(address))
		} else if !isRedirect(&page.Response) {
			return address, page, nil
		}
		address = w.Cache.Origins.Own(manifest.Resolve(address, page.Response.Header.Get("Location")))
	}
	return "", nil, nil
}

func (w *walk) manifest(address string, variables map[string]string) error {
	address, page, err := w.page(address)
	if page == nil {
		return err
	}
	source := manifest.Source{URL: address, Imports: variables}
	body, err := w.split(address, []byte(page.Text))
	if err != nil {
		return err
	}
	doc, err := manifest.Parse(body, source)
	if err != nil {
		return err
	}
	if doc.Playlist != nil {
		for _, url := range doc.Playlist.KeyURLs {
			w.addKey(url)
		}
		err = w.addSegments(doc.Playlist.List, "")
	}
	for _, set := range doc.Sets {
		for _, r := range set.Renditions {
			err = cmp.Or(err, w.within(r.Images, r.Address(), func() error { return w.rendition(&r, doc.Variables) }))
		}
	}
	for _, link := range manifest.Links(body, source) {
		err = cmp.Or(err, w.within(link.Kind != manifest.SessionKey, link.URL, func() error {
			return w.link(link, doc.Variables)
		}))
	}
	return err
}

func (w *walk) within(isExtra bool, address string, visit func() error) error {
	if isExtra && w.extra == "" {
		w.extra = address
		defer func() { w.extra = "" }()
	}
	return visit()
}

func (w *walk) rendition(r *manifest.Rendition, variables map[string]string) error {
	switch {
	case r.PlaylistURL != "":
		return w.manifest(r.PlaylistURL, variables)
	case r.Segments != nil:
		return w.addSegments(r.Segments, r.AddedQuery)
	}
	w.add(object{url: withQuery(r.FileURL, r.AddedQuery)})
	return nil
}

func (w *walk) link(link manifest.Link, variables map[string]string) error {
	switch link.Kind {
	case manifest.SessionKey:
		w.addKey(link.URL)
	case manifest.Thumbnails, manifest.Interstitial:
		return w.manifest(link.URL, variables)
	case manifest.AssetList:
		address, page, err := w.page(link.URL)
		if page == nil {
			return err
		}
		urls, err := manifest.Assets([]byte(page.Text), address)
		for _, url := range urls {
			err = cmp.Or(err, w.manifest(url, nil))
		}
		return err
	case manifest.SessionData, manifest.Steering:
	}
	return nil
}

func (w *walk) addKey(url string) {
	if w.reaches(url) {
		w.add(object{url: url, atSec: beforeAll, isKey: true})
	} else {
		w.warn("its keys come from elsewhere, so players need that server too")
	}
}

func withQuery(url, query string) string {
	switch _, _, own := manifest.SplitURL(url); {
	case url == "" || query == "":
		return url
	case own != "":
		return url + "&" + query
	}
	return url + "?" + query
}

func (w *walk) addSegments(segments manifest.Segments, query string) error {
	before, count := len(w.objects), 0
	for s := range segments.Each() {
		count++
		if max(count, len(w.objects)) > maxObjects {
			return errors.New("the title has more than a million segments, or no end")
		}
		w.add(object{url: withQuery(s.InitURL, query), atSec: beforeAll})
		if !s.Gap {
			w.add(object{url: withQuery(s.URL, query), atSec: s.StartSec})
		}
	}
	if _, isTemplate := segments.(*manifest.Template); isTemplate && len(w.objects) > before+2 {
		w.objects[len(w.objects)-1].mayLack = true
	}
	return nil
}

// split gives a manifest's byte ranges URLs of their own, which are stored as those ranges. It adds the indexes that
// this takes.
func (w *walk) split(address string, body []byte) ([]byte, error) {
	var mu sync.Mutex
	var readErr error
	split := manifest.Splitter{
		URL:     address,
		Reaches: w.reaches,
		Read: func(file string, index manifest.Span) ([]byte, error) {
			data, err := w.download(w.requestFor(object{url: manifest.SpanURL(file, index)}),
				func(e *cache.Entry) ([]byte, error) { return e.Bytes(manifest.MaxBytes) })
			mu.Lock()
			defer mu.Unlock()
			readErr = cmp.Or(readErr, err)
			w.add(object{url: manifest.SpanURL(file, index), atSec: beforeAll})
			// Media3 asks for the init segment and the index in one
			w.add(object{url: manifest.SpanURL(file, manifest.Span{Last: index.Last}), atSec: beforeAll})
			return data, err
		},
	}.Split(body)
	if split == nil {
		return body, readErr
	}
	return split, readErr
}
