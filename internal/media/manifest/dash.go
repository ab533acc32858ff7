package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// maxBaseURLs bounds the alternatives that are indexed for one adaptation set.
const maxBaseURLs = 4

// switchingScheme marks the property that names the other adaptation sets to which a player may switch.
const switchingScheme = "urn:mpeg:dash:adaptation-set-switching:2016"

// isTrickMode reports whether a property names the adaptation sets that this one is for fast-forwarding.
func isTrickMode(scheme string) bool { return strings.HasSuffix(scheme, "/trickmode") }

type dashReader struct {
	source Source
	budget budget
	mpd    *element

	periodStartSec, periodSec float64 // of the period being read; periodSec is NaN if open
}

func parseDASH(text []byte, source Source) (*Document, error) {
	mpd, err := parseXML(text, false)
	if err != nil {
		return nil, err
	}
	if mpd.name != "MPD" {
		return nil, fmt.Errorf("its root element is %.40q, not MPD", mpd.name)
	}
	doc := &Document{Live: strings.EqualFold(mpd.attr("type"), "dynamic")}
	if doc.Live {
		doc.Lifetime = dashLifetime(mpd)
		if doc.Epoch, err = time.Parse(time.RFC3339, mpd.attr("availabilityStartTime")); err != nil {
			doc.Epoch, _ = time.Parse("2006-01-02T15:04:05", mpd.attr("availabilityStartTime"))
		}
	}
	r := &dashReader{source: source, mpd: mpd}
	periods := mpd.all("Period")
	for i, period := range periods {
		r.enterPeriod(periods[i:])
		joined := map[string]int{} // where in doc.Sets the set with an id belongs
		for j, set := range period.all("AdaptationSet") {
			name := fmt.Sprintf("period %s, set %s", cmp.Or(period.attr("id"), fmt.Sprintf("at %gs", r.periodStartSec)),
				cmp.Or(set.attr("id"), fmt.Sprint(j)))
			sets, err := r.readSet(name, set, period)
			if err != nil {
				return nil, err
			}
			for k := range sets {
				sets[k].Period = i
			}
			doc.addSets(sets, set, joined)
		}
	}
	return doc, nil
}

// addSets joins adaptation sets of video that a player may switch between, as those of a ladder with several keys are.
func (doc *Document) addSets(sets []Set, e *element, joined map[string]int) {
	var partners []string
	for _, property := range e.all("SupplementalProperty") {
		if property.attr("schemeIdUri") == switchingScheme {
			partners = strings.Split(strings.ReplaceAll(property.attr("value"), " ", ""), ",")
		}
	}
	if len(partners) == 0 || len(sets) != 1 || !sets[0].Renditions[0].Video {
		doc.Sets = append(doc.Sets, sets...)
		return
	}
	id := e.attr("id")
	if slices.Equal(partners, []string{id}) { // Shaka Packager 3.4 names each set as its own partner
		id = "codecs " + sets[0].Renditions[0].Class.Codecs
		partners[0] = id
	}
	at, ok := joined[id]
	if !ok {
		at = len(doc.Sets)
		doc.Sets = append(doc.Sets, Set{Name: sets[0].Name, Period: sets[0].Period})
	}
	for _, r := range sets[0].Renditions {
		r.Class.AdaptationSet = sets[0].Name
		doc.Sets[at].Renditions = append(doc.Sets[at].Renditions, r)
	}
	for _, partner := range partners {
		joined[partner] = at
	}
}

// dashLifetime is half the update period. Packagers write long periods for MPDs
// whose timelines grow all the same, so a segment's length caps it.
func dashLifetime(mpd *element) time.Duration {
	sec := 2.0
	if segmentSec := seconds(mpd.attr("maxSegmentDuration")); !math.IsNaN(segmentSec) {
		sec = min(segmentSec, 10)
	}
	if updateSec := seconds(mpd.attr("minimumUpdatePeriod")); updateSec < sec {
		sec = updateSec
	}
	return time.Duration(sec / 2 * float64(time.Second))
}

// enterPeriod takes the period and those after it.
func (r *dashReader) enterPeriod(periods []*element) {
	if startSec := seconds(periods[0].attr("start")); !math.IsNaN(startSec) {
		r.periodStartSec = startSec
	} else if !math.IsNaN(r.periodSec) {
		r.periodStartSec += r.periodSec
	}
	r.periodSec = seconds(periods[0].attr("duration"))
	switch {
	case !math.IsNaN(r.periodSec):
	case len(periods) > 1:
		r.periodSec = max(0, seconds(periods[1].attr("start"))-r.periodStartSec)
	default:
		r.periodSec = max(0, seconds(r.mpd.attr("mediaPresentationDuration"))-r.periodStartSec)
	}
}

// readSet returns a Set for each alternative BaseURL, so that a virtual hit stays with the one the player chose.
func (r *dashReader) readSet(name string, set, period *element) ([]Set, error) {
	var sets []Set
	for _, representation := range set.all("Representation") {
		l := levels{representation, set, period}
		for i, base := range r.baseURLs(r.mpd, period, set, representation) {
			if err := r.budget.spend(1, 0, base); err != nil {
				return nil, err
			}
			rendition := describeRepresentation(l[:2])
			rendition.textOffset, rendition.AddedQuery = representation.start,
				addedQuery(append(l, r.mpd), r.source.URL)
			if err := r.budget.spend(0, 0, rendition.Codecs+rendition.AddedQuery+rendition.Picture); err != nil {
				return nil, err
			}
			segments, err := r.readSegments(l, base, &rendition)
			if errors.Is(err, errTooLarge) {
				return nil, err
			}
			if err != nil {
				rendition.Never = cmp.Or(rendition.Never, err.Error())
				if err.Error() == neverByteRange {
					rendition.FileURL = r.source.shared(base)
				}
			} else {
				rendition.Segments = segments
			}
			if i == len(sets) {
				sets = append(sets, Set{Name: name})
				if i > 0 {
					sets[i].Name += fmt.Sprintf(", base URL %d", i+1)
				}
			}
			sets[i].Renditions = append(sets[i].Renditions, rendition)
		}
	}
	return sets, nil
}

func (r *dashReader) baseURLs(outermostFirst ...*element) []string {
	bases := []string{r.source.URL}
	for _, level := range outermostFirst {
		refs := level.all("BaseURL")
		var resolved []string
		for _, base := range bases {
			for _, ref := range refs[:min(len(refs), maxBaseURLs)] {
				url := Resolve(base, string(ref.text))
				if len(resolved) < maxBaseURLs && !slices.Contains(resolved, url) {
					resolved = append(resolved, url)
				}
			}
		}
		if len(resolved) > 0 {
			bases = resolved
		}
	}
	return bases
}

// describeRepresentation takes the representation and its adaptation set.
func describeRepresentation(l levels) Rendition {
	r := Rendition{
		ID: l[0].attr("id"), Kbps: float64(l[:1].integer("bandwidth", 0)) / 1e3, Codecs: l.attr("codecs"),
		Width: int(l.integer("width", 0)), Height: int(l.integer("height", 0)),
	}
	family, families := codecFamilies(r.Codecs)
	kind := strings.ToLower(cmp.Or(l.attr("contentType"), l.attr("mimeType")))
	r.Video = family != "" || strings.HasPrefix(kind, "video") || (kind == "" && r.Codecs == "")
	r.Class = Class{
		Codecs:       families,
		DynamicRange: l.attr("supplementalCodecs"),
		Companions:   l[0].attr("mediaStreamStructureId"),
	}
	trickPlay, protections := false, l.all("ContentProtection")
	for _, property := range append(l.all("EssentialProperty"), l.all("SupplementalProperty")...) {
		scheme, value := property.attr("schemeIdUri"), property.attr("value")
		trickPlay = trickPlay || isTrickMode(scheme)
		if strings.HasSuffix(scheme, "cicp:TransferCharacteristics") && (value == "16" || value == "18") {
			r.Class.DynamicRange += " transfer " + value
		}
	}
	for _, protection := range protections {
		r.License = cmp.Or(r.License, strings.ToLower(protection.attr("default_KID")))
	}
	if r.Video {
		r.Picture = representationPicture(l)
	}
	r.Ladders = []string{r.Picture + "\n" + r.Class.Codecs + r.Class.DynamicRange}
	switch playoutRate := l.attr("maxPlayoutRate"); {
	case !r.Video:
		r.Never, r.Language = neverNotVideo, l.attr("lang")
		r.Subtitles = strings.HasPrefix(kind, "text") || strings.HasPrefix(kind, "application")
		r.Images = strings.HasPrefix(kind, "image")
	case len(protections) > 0 &&
		!slices.ContainsFunc(protections, func(e *element) bool {
			return e.attr("value") == "cenc" || e.attr("value") == "cbcs"
		}):
		r.Never = neverEncrypted
	case strings.HasSuffix(strings.ToLower(l.attr("mimeType")), "/webm"):
		r.Never = "its container is WebM"
	case trickPlay || (playoutRate != "" && playoutRate != "1" && playoutRate != "1.0"):
		r.Never = neverTrickPlay
	case l[0].attr("dependencyId") != "":
		r.Never = "depends on another representation"
	case l.integer("startWithSAP", 1) > 2:
		r.Never = "segments do not start with a key frame"
	case r.Kbps == 0:
		r.Never = "no bandwidth stated"
	default:
		r.Never = codecNever(family)
	}
	return r
}

func (r *dashReader) readSegments(l levels, base string, rendition *Rendition) (Segments, error) {
	name := ""
	for _, level := range slices.Backward(l) {
		for _, kind := range []string{"SegmentBase", "SegmentList", "SegmentTemplate"} {
			if len(level.all(kind)) > 0 {
				name = kind
			}
		}
	}
	if name == "" || name == "SegmentBase" {
		return nil, errors.New(neverByteRange)
	}
	addressing := l.all(name)
	line, err := newTimeline(addressing, r.periodStartSec, r.periodSec, &r.budget)
	if err != nil {
		return nil, err
	}
	rendition.Class.OffsetSec = float64(line.offsetTicks) / line.timescale
	bandwidth := l[:1].integer("bandwidth", 0)
	initElement := addressing.nearest("Initialization")
	initURL := initElement.attr("sourceURL")
	if template := addressing.attr("initialization"); template != "" {
		if initURL, _, err = fillTemplate(template, rendition.ID, bandwidth); err != nil {
			return nil, err
		}
	} else if initElement.attr("range") != "" {
		return nil, errors.New(neverByteRange)
	}
	if initURL != "" {
		initURL = r.source.shared(Resolve(base, initURL))
	}
	if name == "SegmentList" {
		return r.readList(addressing.nearest("SegmentURL"), base, initURL, line)
	}
	media, variables, err := fillTemplate(addressing.attr("media"), rendition.ID, bandwidth)
	if err != nil {
		return nil, err
	}
	media = r.source.canonical(Resolve(base, media))
	if err := r.budget.spend(0, 0, media); err != nil {
		return nil, err
	}
	return newTemplate(media, variables, initURL, line)
}

func (r *dashReader) readList(entries levels, base, initURL string, line *timeline) (*List, error) {
	var segments []Segment
	for i, entry := range entries {
		if entry.attr("mediaRange") != "" || entry.attr("media") == "" {
			return nil, errors.New(neverByteRange)
		}
		url := r.source.canonical(Resolve(base, entry.attr("media")))
		if err := r.budget.spend(0, 1, url); err != nil {
			return nil, err
		}
		if s, ok := line.byNumber(line.runs[0].number + int64(i)); ok {
			segments = append(segments, line.segment(s, url, initURL))
		}
	}
	if len(segments) == 0 {
		return nil, errors.New("no segments listed")
	}
	return newList(segments), nil
}
