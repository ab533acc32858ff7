package manifest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// This file finds all that a player would ask for, and makes a manifest that names only a part of it.

// Address returns the URL that tells a rendition from all others: that of its playlist, its file or its first segment.
func (r *Rendition) Address() string {
	if r.Segments != nil {
		first, _ := r.Segments.First()
		return first.URL
	}
	return cmp.Or(r.PlaylistURL, r.FileURL)
}

// A Link is what a playlist names beside its renditions and segments.
type Link struct {
	Kind LinkKind
	URL  string
}

// A LinkKind says in words what a link leads to.
type LinkKind string

// The kinds.
const (
	Thumbnails   LinkKind = "a playlist of thumbnails"
	Interstitial LinkKind = "an interstitial"
	AssetList    LinkKind = "a list of interstitials"
	SessionData  LinkKind = "session data"
	SessionKey   LinkKind = "a key"
	Steering     LinkKind = "content steering"
)

func linkOf(tag, value string) (kind LinkKind, ref string) {
	switch tag {
	case "#EXT-X-IMAGE-STREAM-INF":
		return Thumbnails, attributes(value)["URI"]
	case "#EXT-X-SESSION-DATA":
		return SessionData, attributes(value)["URI"]
	case "#EXT-X-SESSION-KEY":
		return SessionKey, attributes(value)["URI"]
	case "#EXT-X-CONTENT-STEERING":
		return Steering, attributes(value)["SERVER-URI"]
	case "#EXT-X-DATERANGE":
		if a := attributes(value); a["X-ASSET-LIST"] != "" {
			return AssetList, a["X-ASSET-LIST"]
		}
		return Interstitial, attributes(value)["X-ASSET-URI"]
	}
	return "", ""
}

func plainText(body []byte) []byte {
	text, _ := textfile.Normalize(body) // one that cannot be read is empty
	return bytes.TrimSpace(text)
}

// readerOf returns a reader that knows the playlist's variables.
func readerOf(text string, source Source) *hlsReader {
	r := &hlsReader{source: source, variables: map[string]string{}}
	for tag, value := range lines(text) {
		if tag == "#EXT-X-DEFINE" {
			r.define(value)
		}
	}
	return r
}

// Links returns none for an MPD.
func Links(body []byte, source Source) (links []Link) {
	text := string(plainText(body))
	r := readerOf(text, source)
	for tag, value := range lines(text) {
		if kind, ref := linkOf(tag, value); ref != "" {
			if url, err := r.resolve(ref); err == nil {
				links = append(links, Link{kind, url})
			}
		}
	}
	return links
}

// Assets returns the URLs in an [AssetList].
func Assets(body []byte, listURL string) (urls []string, err error) {
	var list struct{ Assets []struct{ URI string } }
	if json.Unmarshal(plainText(body), &list) != nil || len(list.Assets) > maxRenditions {
		return nil, errors.New("it is no list of assets")
	}
	for _, asset := range list.Assets {
		urls = append(urls, Resolve(listURL, asset.URI))
	}
	return urls, nil
}

// Pruned returns a manifest without the renditions and links whose address is dropped. An MPD must be [SelfContained].
func Pruned(body []byte, source Source, drops func(address string) bool) ([]byte, error) {
	text := plainText(body)
	if bytes.HasPrefix(text, []byte("#EXTM3U")) {
		r := readerOf(string(text), source)
		return readItems(string(text)).without(func(ref string) bool {
			r.budget = budget{}
			url, _ := r.resolve(ref)
			return drops(url)
		}).text(), nil
	}
	doc, err := Parse(text, source)
	if err != nil {
		return nil, err
	}
	dropped := map[int]bool{}
	for _, set := range doc.Sets {
		for _, r := range set.Renditions {
			dropped[r.textOffset] = drops(r.Address())
		}
	}
	mpd, err := parseXML(text, false)
	if err != nil {
		return nil, err
	}
	return withoutRepresentations(text, mpd, func(r *element) bool { return dropped[r.start] }), nil
}

// SelfContained returns an MPD that has its remote elements in their places, only one base URL at each level, and no
// other place to reload from. reaches says which URLs can be had. read returns a remote element, or nothing if it is to
// be left out. A playlist is returned as it is.
func SelfContained(
	body []byte, address string, reaches func(url string) bool, read func(url string) []byte,
) ([]byte, error) {
	const mostRounds = 4 // a remote element may name others
	text := plainText(body)
	if !bytes.HasPrefix(text, []byte("<")) {
		return body, nil
	}
	for round := range mostRounds + 1 {
		mpd, err := parseXML(text, false)
		if err != nil {
			return nil, err
		}
		edits := mpd.ownEdits(address, reaches, func(ref string) []byte {
			if ref == "urn:mpeg:dash:resolve-to-zero:2013" || round == mostRounds {
				return nil
			}
			return xmlDeclaration.ReplaceAll(plainText(read(Resolve(address, ref))), nil)
		})
		if len(edits) == 0 {
			break
		}
		text = apply(text, edits)
		if len(text) > MaxBytes {
			return nil, errTooLarge
		}
	}
	return text, nil
}

func (e *element) ownEdits(base string, reaches func(url string) bool, remote func(ref string) []byte) (edits []edit) {
	if ref := e.attr("href"); ref != "" && e.name != "MPD" {
		return []edit{{e, string(remote(ref))}}
	}
	if refs := e.all("BaseURL"); len(refs) > 0 {
		kept := max(0, slices.IndexFunc(refs, func(ref *element) bool {
			return reaches(Resolve(base, string(ref.text)))
		}))
		for i, ref := range refs {
			if i != kept {
				edits = append(edits, edit{element: ref})
			}
		}
		base = Resolve(base, string(refs[kept].text))
	}
	for _, elsewhere := range slices.Concat(e.all("Location"), e.all("PatchLocation"), e.all("ContentSteering")) {
		edits = append(edits, edit{element: elsewhere})
	}
	for _, child := range slices.Concat(e.all("Period"), e.all("AdaptationSet"), e.all("Representation"),
		e.all("SegmentList"), e.all("EventStream")) {
		edits = append(edits, child.ownEdits(base, reaches, remote)...)
	}
	return edits
}

var queryVariable = regexp.MustCompile(`\$[^$]*\$`)

// addedQuery follows the rules by which an MPD has players add a query to segments' URLs (ISO/IEC 23009-1, annex I).
func addedQuery(l levels, mpdURL string) string {
	var parts []string
	for _, level := range slices.Backward(l) {
		properties := levels(slices.Concat(level.all("EssentialProperty"), level.all("SupplementalProperty")))
		for _, rule := range append(properties.all("UrlQueryInfo"), properties.all("ExtUrlQueryInfo")...) {
			if !strings.Contains(cmp.Or(rule.attr("includeInRequests"), "segment"), "segment") {
				continue
			}
			given := rule.attr("queryString")
			_, own, _ := strings.Cut(mpdURL, "?")
			if rule.attr("useMPDUrlQuery") == "true" || rule.attr("useMPDUrlQuery") == "1" {
				given = strings.Trim(own+"&"+given, "&")
			}
			values, _ := url.ParseQuery(given) // returns the parameters it could read
			part := queryVariable.ReplaceAllStringFunc(rule.attr("queryTemplate"), func(use string) string {
				if name, named := strings.CutPrefix(strings.Trim(use, "$"), "query:"); named {
					return url.QueryEscape(values.Get(name))
				}
				return map[string]string{"$querypart$": given, "$$": "$"}[use]
			})
			if part != "" && len(part) < maxURLBytes {
				parts = append(parts, part)
			}
		}
	}
	return strings.Join(parts, "&")
}
