package manifest

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/nearhit/nearhit/internal/media/splice"
)

const (
	maxIndexBytes = 1 << 20
	// maxSplitFiles bounds the indexes that one MPD can make the edge fetch.
	maxSplitFiles = 64
)

// A singleFile is a representation whose segments are byte ranges.
type singleFile struct {
	addressing *element // its SegmentBase or SegmentList
	prefix     string   // of that element's name, with its colon
	url        string
	name       string // refers to url from where its segments' references are resolved
	edits      []edit // nil if its ranges cannot be given URLs
}

// splitMPD changes each adaptation set of video whole, or not at all.
func (s Splitter) splitMPD(text []byte) []byte {
	mpd := editableMPD(text)
	var sets [][]singleFile
	var readers sync.WaitGroup
	count := 0
	for _, period := range mpd.all("Period") {
		for _, set := range period.all("AdaptationSet") {
			files := s.singleFiles(text, levels{mpd, period, set})
			count += len(files)
			if count > maxSplitFiles {
				break
			}
			for i := range files {
				readers.Go(func() { files[i].edits = s.editsOf(&files[i]) })
			}
			sets = append(sets, files)
		}
	}
	readers.Wait()
	var edits []edit
	for _, files := range sets {
		if !slices.ContainsFunc(files, func(f singleFile) bool { return f.edits == nil }) {
			for _, f := range files {
				edits = append(edits, f.edits...)
			}
		}
	}
	if edits == nil {
		return nil
	}
	// The on-demand profile promises a SegmentBase.
	return bytes.ReplaceAll(apply(text, edits), []byte("profile:isoff-on-demand:2011"),
		[]byte("profile:isoff-main:2011"))
}

// singleFiles takes an MPD, a period and a set. It returns nothing unless each representation of the set is MP4 video,
// names its file and addresses it by itself.
func (s Splitter) singleFiles(text []byte, path levels) (files []singleFile) {
	base, set := s.URL, path[2]
	for _, level := range path {
		refs := level.all("BaseURL")
		if len(refs) > 1 || addressingOf(level) != nil {
			return nil
		}
		if len(refs) == 1 {
			base = Resolve(base, string(refs[0].text))
		}
	}
	if sets := path[1].all("AdaptationSet"); len(sets) < 2 && len(set.all("Representation")) < 2 {
		return nil
	}
	for _, r := range set.all("Representation") {
		refs, f := r.all("BaseURL"), singleFile{addressing: addressingOf(r)}
		if len(refs) != 1 || f.addressing == nil || (levels{r, set}).attr("mimeType") != "video/mp4" {
			return nil
		}
		ref, tag := string(refs[0].text), text[f.addressing.start+1:]
		prefix, _, _ := bytes.Cut(tag, []byte(f.addressing.name))
		f.url, f.name, f.prefix = Resolve(base, ref), ref[strings.LastIndexByte(pathOf(ref), '/')+1:], string(prefix)
		if len(ref) > maxURLBytes || !s.splittable(base, ref) || hasScheme(f.name) {
			return nil
		}
		files = append(files, f)
	}
	return files
}

func addressingOf(level *element) *element {
	for _, kind := range []string{"SegmentTemplate", "SegmentList", "SegmentBase"} {
		if found := level.all(kind); len(found) > 0 {
			return found[0]
		}
	}
	return nil
}

// urlAttribute is that in which an element of a SegmentList has its URL.
var urlAttribute = map[string]string{"Initialization": "sourceURL", "SegmentURL": "media"}

// refer returns an Initialization or a SegmentURL that names a span by its URL.
func (f *singleFile) refer(tag string, span Span) string {
	return fmt.Sprintf(`<%s%s %s="%s"/>`, f.prefix, tag, urlAttribute[tag], html.EscapeString(SpanURL(f.name, span)))
}

// spanOf reports false for an Initialization or a SegmentURL that is no range of the file.
func spanOf(e *element) (Span, bool) {
	span, ok := parseSpan(cmp.Or(e.attr("range"), e.attr("mediaRange")))
	return span, ok && e.attr(urlAttribute[e.name]) == ""
}

func (s Splitter) editsOf(f *singleFile) (edits []edit) {
	if f.addressing.name == "SegmentBase" {
		return s.listIndex(f)
	}
	if f.addressing.name != "SegmentList" || len(f.addressing.all("SegmentURL")) == 0 || !s.answers(f.url, Span{}) {
		return nil
	}
	for _, e := range slices.Concat(f.addressing.all("Initialization"), f.addressing.all("SegmentURL")) {
		span, ok := spanOf(e)
		if !ok {
			return nil
		}
		edits = append(edits, edit{e, f.refer(e.name, span)})
	}
	return edits
}

// listIndex turns a SegmentBase into a SegmentList of the ranges in the file's index.
func (s Splitter) listIndex(f *singleFile) []edit {
	base := f.addressing
	at, ok := parseSpan(base.attr("indexRange"))
	offsetTicks, err1 := strconv.ParseUint(cmp.Or(base.attr("presentationTimeOffset"), "0"), 10, 53)
	timescale, err2 := strconv.ParseUint(cmp.Or(base.attr("timescale"), "1"), 10, 32)
	init := Span{Last: at.First - 1}
	if stated := base.all("Initialization"); ok && len(stated) > 0 {
		init, ok = spanOf(stated[0])
	}
	if !ok || at.First == 0 || at.Last-at.First > maxIndexBytes || err1 != nil || err2 != nil || timescale == 0 {
		return nil
	}
	data, err := s.Read(f.url, at)
	index, parseErr := splice.ParseIndex(data, at.First)
	if err != nil || parseErr != nil || len(index.Segments) == 0 {
		return nil
	}
	var offset, timeline, urls strings.Builder
	if offsetTicks > 0 {
		fmt.Fprintf(&offset, ` presentationTimeOffset="%.0f"`,
			math.Round(float64(offsetTicks)/float64(timescale)*float64(index.Timescale)))
	}
	start := fmt.Sprintf(` t="%d"`, index.StartTicks)
	for _, segment := range index.Segments { // an S for each, because dash.js takes a repeated one to have one URL
		fmt.Fprintf(&timeline, `<%sS%s d="%d"/>`, f.prefix, start, segment.DurationTicks)
		urls.WriteString(f.refer("SegmentURL", Span{segment.First, segment.Last}))
		start = ""
	}
	return []edit{
		{
			base,
			fmt.Sprintf(
				`<%[1]sSegmentList timescale="%[2]d"%[3]s>%[4]s`+
					`<%[1]sSegmentTimeline>%[5]s</%[1]sSegmentTimeline>%[6]s</%[1]sSegmentList>`,
				f.prefix, index.Timescale, &offset, f.refer("Initialization", init), &timeline, &urls),
		},
	}
}
