package manifest

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// Without returns an MPD or a multivariant playlist that lacks the renditions with those IDs, or nil if it cannot make one.
func Without(body []byte, ids []string) []byte {
	text := plainText(body)
	if bytes.HasPrefix(text, []byte("#EXTM3U")) {
		return withoutLines(string(text), func(ref string) bool { return slices.Contains(ids, variantID(ref)) })
	}
	mpd := editableMPD(text)
	if mpd == nil || namesRepresentations.Match(text) {
		return nil
	}
	return withoutRepresentations(text, mpd, func(r *element) bool { return slices.Contains(ids, r.attr("id")) })
}

// namesRepresentations matches what may refer to one that is left out.
var namesRepresentations = regexp.MustCompile(`\s(?:dependencyId|associationId)\s*=|<(?:\w+:)?Preselection[\s>/]`)

// withoutRepresentations keeps those that others depend on. A set or a preselection goes with its last representation.
func withoutRepresentations(text []byte, mpd *element, drops func(*element) bool) []byte {
	var edits []edit
	for _, period := range mpd.all("Period") {
		var needed, emptied []string
		for _, r := range levels(period.all("AdaptationSet")).all("Representation") {
			if !drops(r) {
				needed = append(needed, strings.Fields(r.attr("dependencyId"))...)
			}
		}
		for _, set := range period.all("AdaptationSet") {
			var dropped []edit
			for _, r := range set.all("Representation") {
				if drops(r) && !slices.Contains(needed, r.attr("id")) {
					dropped = append(dropped, edit{element: r})
				}
			}
			if len(dropped) > 0 && len(dropped) == len(set.all("Representation")) {
				dropped, emptied = []edit{{element: set}}, append(emptied, set.attr("id"))
			}
			edits = append(edits, dropped...)
		}
		for _, p := range period.all("Preselection") {
			if slices.ContainsFunc(strings.Fields(p.attr("preselectionComponents")), func(id string) bool { return slices.Contains(emptied, id) }) {
				edits = append(edits, edit{element: p})
			}
		}
	}
	return apply(text, edits)
}

var subtitleGroup = regexp.MustCompile(`,\s*SUBTITLES="[^"]*"|SUBTITLES="[^"]*",`)

// withoutLines drops the variants, other renditions and links whose reference matches. A variant goes with the last of its
// audio, and a group with the last variant that names it.
func withoutLines(text string, drops func(ref string) bool) []byte {
	left, named, namedStill := map[string]bool{}, map[string]bool{}, map[string]bool{} // by group
	for tag, value := range lines(text) {
		if tag == "#EXT-X-MEDIA" {
			a := attributes(value)
			left[a["TYPE"]+a["GROUP-ID"]] = left[a["TYPE"]+a["GROUP-ID"]] || a["URI"] == "" || !drops(a["URI"])
		}
	}
	emptied := func(a map[string]string, kind string) bool {
		some, exists := left[kind+a[kind]]
		return exists && !some
	}
	var kept []string
	pending := ""
	for line := range strings.Lines(text + "\n") {
		trimmed := strings.TrimSpace(line)
		tag, value, _ := strings.Cut(trimmed, ":")
		_, ref := linkOf(tag, value)
		if tag == "#EXT-X-MEDIA" || tag == "#EXT-X-I-FRAME-STREAM-INF" {
			ref = attributes(value)["URI"]
		}
		switch {
		case tag == "#EXT-X-STREAM-INF":
			pending = line
		case ref != "" && drops(ref):
		case pending == "" || trimmed == "" || trimmed[0] == '#':
			kept = append(kept, line)
		default:
			a := attributes(pending)
			stays := !drops(trimmed) && !emptied(a, "AUDIO") && !emptied(a, "VIDEO")
			for _, kind := range []string{"AUDIO", "VIDEO", "SUBTITLES"} {
				named[kind+a[kind]], namedStill[kind+a[kind]] = true, namedStill[kind+a[kind]] || stays
			}
			if emptied(a, "SUBTITLES") {
				pending = subtitleGroup.ReplaceAllString(pending, "")
			}
			if stays {
				kept = append(kept, pending, line)
			}
			pending = ""
		}
	}
	return []byte(strings.Join(slices.DeleteFunc(kept, func(line string) bool {
		list, isMedia := strings.CutPrefix(strings.TrimSpace(line), "#EXT-X-MEDIA:")
		if !isMedia {
			return false
		}
		a := attributes(list)
		return named[a["TYPE"]+a["GROUP-ID"]] && !namedStill[a["TYPE"]+a["GROUP-ID"]]
	}), ""))
}
