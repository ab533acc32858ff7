package preload

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// This file reads a title's manifests from the origin, and makes of them the pages that are sent while it is away.

// maxDepth bounds redirects, playlists and interstitials that lead to each other.
const maxDepth = 10

func (j *job) reaches(url string) bool { return j.Cache.Origins.Base(url) != "" }

// fetchPage follows redirects, which become pages too. It returns where it has arrived, and what is there.
func (j *job) fetchPage(address string) (string, *httpcache.Response, []byte, error) {
	for range maxDepth {
		r := j.request(address)
		j.confirmOnce(r, object{url: address, atSec: beforeAll})
		var response httpcache.Response
		body, err := j.download(r, func(e *cache.Entry) ([]byte, error) {
			response = *e.Response
			if isFilm(&response) {
				return nil, keepFirstPart(e)
			}
			return e.Bytes(manifest.MaxBytes)
		})
		if err != nil || !isRedirect(&response) {
			if err == nil && response.Manifest { // so that its segments are stored as media of their title
				e := cache.EntryOf(r.URLKey(), &response, body)
				_, _, _ = j.Manifests.Learn(r, e, library.WantSplit)
				e.Close()
			}
			return address, &response, body, err
		}
		if err := j.addPage(address, &response, nil); err != nil {
			return "", nil, nil, err
		}
		address = j.Cache.Origins.Own(manifest.Resolve(address, response.Header.Get("Location")))
	}
	return "", nil, nil, lastingError{errors.New("its redirects do not end")}
}

func (j *job) addPage(address string, from *httpcache.Response, text []byte) error {
	r := j.request(address)
	why := from.Refusal
	switch {
	case j.Keys.HasCredentials(text) || j.Keys.HasCredentials([]byte(" "+from.Header.Get("Location"))):
		return lastingError{fmt.Errorf("%s holds a token, which is never stored", j.Keys.Name(address))}
	case !from.Storable && from.Manifest && why != "":
		return lastingError{fmt.Errorf("%s cannot be cached: %s", j.Keys.Name(address), why.Advice())}
	case j.record.Page(r.URLKey()) != nil:
		return nil
	}
	page := preloads.Page{Key: r.URLKey(), Text: string(text), Response: httpcache.Response{
		URL:              secret.BlankURL(r.URL),
		Status:           from.Status,
		Manifest:         from.Manifest,
		Storable:         true,
		BornUnixMS:       from.BornUnixMS,
		Access:           from.Access,
		OpenedByOperator: j.Open,
		Holders:          j.Guard.Digests(r),
		Header:           httpcache.Header{{Name: "Cache-Control", Value: "no-store"}},
	}}
	if !from.Storable && from.Credentialed { // the cache has not had to guard it
		page.Response.Open = false
	}
	for _, f := range from.Header {
		if slices.Contains(
			[]string{
				"Content-Type", "Location", "Access-Control-Allow-Origin", "Access-Control-Allow-Credentials",
				"Access-Control-Expose-Headers",
			}, f.Name) {
			page.Response.Header.Add(f.Name, f.Value)
		}
	}
	j.record.Pages = append(j.record.Pages, page)
	return nil
}

// addManifest makes the pages of a manifest and of all that it leads to. spare is for a rung that was not chosen.
func (j *job) addManifest(address string, variables map[string]string, depth int, spare bool) error {
	if depth > maxDepth {
		return lastingError{errors.New("its playlists lead to each other without end")}
	} else if j.record.Page(j.request(address).URLKey()) != nil {
		return nil
	}
	address, response, body, err := j.fetchPage(address)
	if err != nil {
		return err
	}
	if depth == 0 && isFilm(response) {
		return nil
	}
	if !response.Manifest {
		return lastingError{errors.New("it is neither an MPD nor an HLS playlist, nor a video file")}
	}
	if body, err = j.selfContained(address, body); err != nil {
		return err
	}
	source := manifest.Source{URL: address, Imports: variables}
	doc, err := manifest.Parse(body, source)
	if err != nil {
		return lastingError{err}
	} else if doc.Live {
		return lastingError{errors.New("it is live, and only a whole title can be preloaded")}
	}
	if bytes.Contains(body, []byte("<ContentProtection")) {
		j.warn("it is under DRM, so players need their licence server too")
	}
	kept := map[string]bool{}
	if doc.Playlist == nil {
		err = j.addRenditions(doc, kept, depth)
	} else if first, _ := doc.Playlist.First(); spare && first.InitURL != "" {
		j.record.Spares = append(j.record.Spares, first.InitURL)
	}
	for _, link := range manifest.Links(body, source) {
		if err == nil && !spare {
			kept[link.URL], err = j.optionally(string(link.Kind), link.URL, func() error {
				return j.addLink(link, doc.Variables, depth)
			})
		}
	}
	if err == nil {
		body, err = manifest.Pruned(body, source, func(address string) bool { return !kept[address] })
	}
	if err != nil {
		return err
	}
	return j.addPage(address, response, body)
}

func (j *job) selfContained(address string, body []byte) ([]byte, error) {
	var failed error
	body, err := manifest.SelfContained(body, address, j.reaches, func(url string) (element []byte) {
		_, err := j.optionally("a remote element", url, func() (err error) {
			_, _, element, err = j.fetchPage(url)
			return err
		})
		failed = cmp.Or(failed, err)
		return element
	})
	return body, cmp.Or(failed, err)
}

// optionally adds what a title can do without, and reports whether it has. What cannot be had is named.
func (j *job) optionally(what, url string, add func() error) (added bool, err error) {
	before := len(j.record.Pages)
	err = j.leftOut[url]
	if err == nil {
		err = add()
	}
	if IsLasting(err) {
		j.record.Pages = j.record.Pages[:before]
		j.warn(fmt.Sprintf("%s is left out (%s): %s", what, j.Keys.Name(url), err))
		return false, nil
	}
	return err == nil, err
}

func (j *job) addRenditions(doc *manifest.Document, kept map[string]bool, depth int) error {
	sets, unreachable := usable(doc.Sets, j.reaches)
	for i, choice := range j.record.Choices {
		warnings, err := choose(sets, choice, kept)
		// an earlier order may not fit a title that has been published again
		if err != nil && i == len(j.record.Choices)-1 {
			return lastingError{err}
		}
		for _, warning := range warnings {
			j.warn(warning)
		}
	}
	if err := checkPlayable(doc.Sets, kept); err != nil {
		return lastingError{err}
	} else if unreachable > 0 {
		j.warn(fmt.Sprintf("%d of its renditions lie at no --origin of the edge, and are left out", unreachable))
	}
	for _, set := range sets {
		for _, r := range set.Renditions {
			if r.Video && kept[r.Address()] {
				j.chosenKbps = max(j.chosenKbps, r.Kbps)
			}
			var err error
			switch address := r.Address(); {
			case r.Images:
				kept[address], err = j.optionally("a set of thumbnails", address, func() error { return nil })
				kept[address] = kept[address] && address != ""
			case kept[address] && r.PlaylistURL != "":
				err = j.addManifest(address, doc.Variables, depth+1, false)
			case kept[address]:
			case r.Video && r.PlaylistURL != "":
				_ = j.addManifest(address, doc.Variables, depth+1, true) // the title plays without it
			case r.Video && r.Segments != nil:
				first, _ := r.Segments.First()
				j.record.Spares = append(j.record.Spares, first.InitURL)
			case !r.Video && !r.IsCompanion():
				j.warn("its renditions for fast forward are left out")
			}
			if err != nil {
				return fmt.Errorf("rendition %.80q: %w", r.ID, err)
			}
		}
	}
	return nil
}

// checkPlayable wants each period to keep video and audio, if it had them.
func checkPlayable(sets []manifest.Set, kept map[string]bool) error {
	type track struct {
		period int
		kind   string
	}
	some := map[track]bool{}
	for _, set := range sets {
		for _, r := range set.Renditions {
			t := track{set.Period, "video"}
			switch {
			case kept[r.Address()] && r.Address() == "" && !r.Images:
				return fmt.Errorf("the segments of rendition %.80q cannot be listed: %s", r.ID, r.Never)
			case !r.Video && (!r.IsCompanion() || r.Subtitles || r.Images):
				continue
			case !r.Video:
				t.kind = "audio"
			}
			some[t] = some[t] || kept[r.Address()]
		}
	}
	for t, has := range some {
		if !has {
			return fmt.Errorf("its %s lies at no --origin of the edge", t.kind)
		}
	}
	return nil
}

func (j *job) addLink(link manifest.Link, variables map[string]string, depth int) error {
	switch link.Kind {
	case manifest.SessionKey:
		return nil
	case manifest.Steering:
		return lastingError{errors.New("it would lead players elsewhere")}
	case manifest.Thumbnails, manifest.Interstitial:
		return j.addManifest(link.URL, variables, depth+1, false)
	case manifest.AssetList, manifest.SessionData:
	}
	address, response, body, err := j.fetchPage(link.URL)
	if err != nil {
		return err
	}
	if link.Kind == manifest.AssetList {
		urls, err := manifest.Assets(body, address)
		if err != nil {
			return lastingError{err}
		}
		for _, url := range urls {
			if err := j.addManifest(url, nil, depth+1, false); err != nil {
				return err
			}
		}
	}
	if response.Status != http.StatusOK || (!response.Storable && response.Credentialed) {
		return lastingError{errors.New("it is not for all viewers")}
	}
	return j.addPage(address, response, body)
}
