package manifest

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"
	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/media/splice"
)

const (
	maxIndexBytes = 1 << 20
	// maxSplitFiles bounds the indexes that one MPD can make the edge fetch.
	maxSplitFiles = 64
)

var errUnsplittable = errors.New("its byte ranges cannot be given URLs")

// A singleFile is a representation whose segments are byte ranges.
type singleFile struct {
	addressing *etree.Element // its SegmentBase or SegmentList
	url        string
	name       string         // refers to url from where its segments' references are resolved
	list       *etree.Element // to take the place of addressing; nil if that failed
}

// splitMPD changes each adaptation set of video whole, or not at all.
func (s Splitter) splitMPD(text []byte) []byte {
	doc := readMPD(text)
	if doc == nil {
		return nil
	}
	var sets [][]singleFile
	var readers errgroup.Group
	count, changed := 0, false
	for _, set := range doc.Root().FindElements("./Period/AdaptationSet") {
		files := s.singleFiles(set)
		count += len(files)
		if count > maxSplitFiles {
			break
		}
		for i := range files {
			readers.Go(func() error {
				files[i].list, _ = s.listOf(&files[i]) // the set then stays as it is
				return nil
			})
		}
		sets = append(sets, files)
	}
	_ = readers.Wait()
	for _, files := range sets {
		if slices.ContainsFunc(files, func(f singleFile) bool { return f.list == nil }) {
			continue
		}
		for _, f := range files {
			parent := f.addressing.Parent()
			parent.InsertChildAt(f.addressing.Index(), f.list)
			parent.RemoveChild(f.addressing)
			changed = true
		}
	}
	if !changed {
		return nil
	}
	// The on-demand profile promises a SegmentBase.
	for _, e := range doc.FindElements("//*[@profiles]") {
		e.CreateAttr("profiles", strings.ReplaceAll(e.SelectAttrValue("profiles", ""), "profile:isoff-on-demand:2011", "profile:isoff-main:2011"))
	}
	return writeMPD(doc)
}

// singleFiles returns nothing unless each representation of the set is MP4 video, names its file and addresses it by itself.
func (s Splitter) singleFiles(set *etree.Element) (files []singleFile) {
	base, representations := s.URL, set.SelectElements("Representation")
	for _, level := range []*etree.Element{set.Parent().Parent(), set.Parent(), set} {
		refs := level.SelectElements("BaseURL")
		if len(refs) > 1 || addressingOf(level) != nil || len(set.Parent().FindElements("./AdaptationSet/Representation")) < 2 {
			return nil
		}
		if len(refs) == 1 {
			base = Resolve(base, refs[0].Text())
		}
	}
	for _, r := range representations {
		refs, f := r.SelectElements("BaseURL"), singleFile{addressing: addressingOf(r)}
		if len(refs) != 1 || f.addressing == nil || r.SelectAttrValue("mimeType", set.SelectAttrValue("mimeType", "")) != "video/mp4" {
			return nil
		}
		ref := strings.TrimSpace(refs[0].Text())
		f.url, f.name = Resolve(base, ref), ref[strings.LastIndexByte(pathOf(ref), '/')+1:]
		if !s.splittable(base, ref) || hasScheme(f.name) {
			return nil
		}
		files = append(files, f)
	}
	return files
}

func addressingOf(level *etree.Element) *etree.Element {
	for _, kind := range []string{"SegmentTemplate", "SegmentList", "SegmentBase"} {
		if e := level.SelectElement(kind); e != nil {
			return e
		}
	}
	return nil
}

func (s Splitter) listOf(f *singleFile) (*etree.Element, error) {
	list := f.addressing.Copy()
	if list.Tag == "SegmentBase" {
		if err := s.listIndex(f, list); err != nil {
			return nil, err
		}
	} else if !s.answers(f.url, Span{}) {
		return nil, errUnsplittable
	}
	if list.Tag != "SegmentList" || list.SelectElement("SegmentURL") == nil {
		return nil, errUnsplittable
	}
	for _, e := range list.ChildElements() {
		names, isAddress := map[string][2]string{"Initialization": {"range", "sourceURL"}, "SegmentURL": {"mediaRange", "media"}}[e.Tag]
		if !isAddress {
			continue
		}
		span, ok := parseSpan(e.SelectAttrValue(names[0], ""))
		if !ok || e.SelectAttr(names[1]) != nil {
			return nil, errUnsplittable
		}
		e.Attr = nil
		e.CreateAttr(names[1], SpanURL(f.name, span))
	}
	return list, nil
}

// listIndex turns a SegmentBase into a SegmentList of the ranges in the file's index.
func (s Splitter) listIndex(f *singleFile, list *etree.Element) error {
	at, ok := parseSpan(list.SelectAttrValue("indexRange", ""))
	offsetTicks, err1 := strconv.ParseUint(list.SelectAttrValue("presentationTimeOffset", "0"), 10, 53)
	timescale, err2 := strconv.ParseUint(list.SelectAttrValue("timescale", "1"), 10, 32)
	if !ok || at.First == 0 || at.Last-at.First > maxIndexBytes || err1 != nil || err2 != nil || timescale == 0 {
		return errUnsplittable
	}
	data, err := s.Read(f.url, at)
	if err != nil {
		return err
	}
	index, err := splice.ParseIndex(data, at.First)
	if err != nil {
		return err
	}
	number := func(n int64) string { return strconv.FormatInt(n, 10) }
	add := func(parent *etree.Element, tag string) *etree.Element {
		e := parent.CreateElement(tag)
		e.Space = list.Space
		return e
	}
	list.Tag, list.Attr = "SegmentList", nil
	list.CreateAttr("timescale", number(index.Timescale))
	if offsetTicks > 0 {
		list.CreateAttr("presentationTimeOffset", number(int64(math.Round(float64(offsetTicks)/float64(timescale)*float64(index.Timescale)))))
	}
	if list.SelectElement("Initialization") == nil {
		add(list, "Initialization").CreateAttr("range", "0-"+number(at.First-1))
	}
	timeline := add(list, "SegmentTimeline")
	for i, segment := range index.Segments {
		s := add(timeline, "S") // one for each, because dash.js takes a repeated S to have one URL
		if i == 0 {
			s.CreateAttr("t", number(index.StartTicks))
		}
		s.CreateAttr("d", number(segment.DurationTicks))
		add(list, "SegmentURL").CreateAttr("mediaRange", number(segment.First)+"-"+number(segment.Last))
	}
	return nil
}
