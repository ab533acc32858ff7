package manifest

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// hlsReader holds what both kinds of playlist share: variables and limits.
type hlsReader struct {
	source    Source
	variables map[string]string
	budget    budget
}

func parseHLS(text string, source Source) (*Document, error) {
	r := &hlsReader{source: source, variables: map[string]string{}}
	for tag := range lines(text) {
		if tag == "#EXT-X-STREAM-INF" || tag == "#EXT-X-I-FRAME-STREAM-INF" {
			return r.multivariant(text)
		}
	}
	return r.media(text, 0)
}

// lines yields each tag with its value, and each URI with an empty tag.
func lines(text string) iter.Seq2[string, string] {
	return func(yield func(tag, value string) bool) {
		for line := range strings.Lines(text) {
			tag, value := "", strings.TrimSpace(line)
			if strings.HasPrefix(value, "#") {
				tag, value, _ = strings.Cut(value, ":")
			}
			if (tag != "" || value != "") && !yield(tag, value) {
				return
			}
		}
	}
}

var (
	attributePattern = regexp.MustCompile(`([A-Za-z0-9-]+)=("[^"]*"|[^,]*)`)
	variablePattern  = regexp.MustCompile(`\{\$[\w-]+\}`)
)

func attributes(list string) map[string]string {
	found := map[string]string{}
	for _, match := range attributePattern.FindAllStringSubmatch(list, 64) {
		found[strings.ToUpper(match[1])] = strings.Trim(match[2], `" `)
	}
	return found
}

func (r *hlsReader) define(list string) {
	const maxVariables = 64
	switch a := attributes(list); {
	case len(r.variables) >= maxVariables || len(list) > maxURLBytes:
	case a["NAME"] != "":
		r.variables[a["NAME"]] = a["VALUE"]
	case a["IMPORT"] != "":
		r.variables[a["IMPORT"]] = r.source.Imports[a["IMPORT"]]
	case a["QUERYPARAM"] != "":
		_, query, _ := strings.Cut(r.source.URL, "?")
		values, _ := url.ParseQuery(query) // returns the parameters it could read
		r.variables[a["QUERYPARAM"]] = values.Get(a["QUERYPARAM"])
	}
}

// maxUses bounds the variables in one reference.
const maxUses = 32

func (r *hlsReader) resolve(ref string) (string, error) {
	if uses := strings.Count(ref, "{$"); uses > maxUses {
		return "", errTooLarge
	} else if uses > 0 {
		ref = variablePattern.ReplaceAllStringFunc(ref, func(use string) string {
			return r.variables[use[2:len(use)-1]]
		})
	}
	resolved := r.source.shared(Resolve(r.source.URL, ref))
	return resolved, r.budget.spend(0, 1, resolved)
}

func (r *hlsReader) multivariant(text string) (*Document, error) {
	var variants, others []Rendition
	var pending map[string]string
	listed := map[string]int{}
	twins := map[string]int{}
	groups := readGroups(text)
	for tag, value := range lines(text) {
		var rendition Rendition
		list, ref := &others, value
		switch {
		case tag == "#EXT-X-DEFINE":
			r.define(value)
			continue
		case tag == "#EXT-X-STREAM-INF":
			pending = attributes(value)
			continue
		case tag == "" && pending != nil:
			list, rendition, pending = &variants, describeVariant(pending, value, groups), nil
		case tag == "#EXT-X-I-FRAME-STREAM-INF":
			a := attributes(value)
			rendition, ref = describeVariant(a, a["URI"], groups), a["URI"]
			rendition.Video, rendition.Never = false, neverTrickPlay
		case tag == "#EXT-X-MEDIA":
			a := attributes(value)
			rendition = Rendition{
				Never:     neverNotVideo,
				MediaType: a["TYPE"],
				Language:  a["LANGUAGE"],
				Group:     a["TYPE"] + "/" + a["GROUP-ID"],
				Subtitles: a["TYPE"] == "SUBTITLES",
			}
			ref = a["URI"]
			if a["TYPE"] == "VIDEO" {
				rendition.Never = "an alternative camera angle"
			}
		default:
			continue
		}
		if ref == "" {
			continue
		}
		var err error
		rendition.PlaylistURL, err = r.resolve(ref)
		if err == nil {
			err = r.budget.spend(1, 0, "")
		}
		if err != nil {
			return nil, err
		}
		rendition.ID = variantID(ref)
		// One playlist is often listed once for each audio group; its first listing stands for all.
		id := fmt.Sprint(list == &variants, rendition.PlaylistURL)
		if list == &variants { // a second listing of one bitrate is a backup, as is one at another host
			host, _, _ := SplitURL(rendition.PlaylistURL)
			twin := fmt.Sprint(rendition.Ladders[0], host, rendition.Kbps)
			rendition.Ladders[0] += fmt.Sprint(host, "\n", twins[twin])
			twins[twin]++
		}
		if i, again := listed[id]; again {
			(*list)[i].Ladders = append((*list)[i].Ladders, rendition.Ladders...)
		} else {
			listed[id], *list = len(*list), append(*list, rendition)
		}
	}
	doc := &Document{Variables: maps.Clone(r.variables), Sets: []Set{{Name: "variants", Renditions: variants}}}
	if len(others) > 0 {
		doc.Sets = append(doc.Sets, Set{Name: "audio, subtitles and I-frames", Renditions: others})
	}
	return doc, nil
}

func variantID(ref string) string {
	_, path, _ := SplitURL(Resolve("x://x/", ref))
	return path[1:]
}

// A group is the EXT-X-MEDIA tags with one type and id.
type group struct{ members []map[string]string }

// isMuxed reports whether some of the group's media is in the variant's own segments.
func (g group) isMuxed() bool {
	return slices.ContainsFunc(g.members, func(member map[string]string) bool { return member["URI"] == "" })
}

func readGroups(text string) map[[2]string]group {
	const maxMembers = 64
	groups := map[[2]string]group{}
	for tag, value := range lines(text) {
		if tag != "#EXT-X-MEDIA" || len(groups) == maxRenditions {
			continue
		}
		a := attributes(value)
		id := [2]string{a["TYPE"], a["GROUP-ID"]}
		if members := groups[id].members; len(members) < maxMembers {
			groups[id] = group{append(members, a)}
		}
	}
	return groups
}

func describeVariant(a map[string]string, uri string, groups map[[2]string]group) Rendition {
	bitsPerSec, _ := strconv.ParseUint(a["BANDWIDTH"], 10, 40)
	r := Rendition{Kbps: float64(bitsPerSec) / 1e3, Codecs: a["CODECS"]}
	if mean, _ := strconv.ParseUint(a["AVERAGE-BANDWIDTH"], 10, 40); mean < bitsPerSec {
		r.AverageKbps = float64(mean) / 1e3
	}
	width, height, _ := strings.Cut(strings.ToLower(a["RESOLUTION"]), "x")
	r.Width, _ = strconv.Atoi(width)
	r.Height, _ = strconv.Atoi(height)
	family, families := codecFamilies(r.Codecs)
	r.Video = family != "" || r.Codecs == "" || r.Width > 0
	videoGroup := groups[[2]string{"VIDEO", a["VIDEO"]}]
	r.Picture = variantPicture(a, uri, videoGroup)
	r.License = a["ALLOWED-CPC"]
	r.Ladders = []string{strings.Join([]string{
		r.Picture, families, a["VIDEO-RANGE"], a["SUPPLEMENTAL-CODECS"],
		a["AUDIO"], a["PATHWAY-ID"], a["REQ-VIDEO-LAYOUT"], a["HDCP-LEVEL"],
	}, "\n")}
	// A group says something of the variant's own bytes only if its audio is in them, or it has several camera angles.
	audio, angles := a["AUDIO"], a["VIDEO"]
	if g := groups[[2]string{"AUDIO", audio}]; len(g.members) > 0 && !g.isMuxed() {
		audio, families = "", videoOnly(families, family)
	}
	if len(videoGroup.members) == 1 {
		angles = ""
	}
	r.Class = Class{
		Codecs: families, DynamicRange: cmp.Or(a["VIDEO-RANGE"], "SDR") + a["SUPPLEMENTAL-CODECS"],
		Companions: strings.Join([]string{audio, angles, a["PATHWAY-ID"], a["REQ-VIDEO-LAYOUT"], a["HDCP-LEVEL"]},
			"\n"),
	}
	switch {
	case !r.Video:
		r.Never = neverNotVideo
	case r.Kbps == 0:
		r.Never = "no bandwidth stated"
	default:
		r.Never = codecNever(family)
	}
	return r
}

// fill puts in the variables that have a value here, if a reference has few enough.
func (r *hlsReader) fill(ref string) string {
	if strings.Count(ref, "{$") > maxUses {
		return ref
	}
	return variablePattern.ReplaceAllStringFunc(ref, func(use string) string {
		return cmp.Or(r.variables[use[2:len(use)-1]], use)
	})
}
