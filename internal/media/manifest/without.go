package manifest

import (
	"bytes"
	"html"
	"regexp"
	"slices"
	"strings"
)

// Without returns an MPD or a multivariant playlist that lacks the renditions with those IDs, or nil if it cannot
// make one. A playlist lists the variant with firstID first, if there is one, because many players start with that.
func Without(body []byte, ids []string, firstID string) []byte {
	text := plainText(body)
	if bytes.HasPrefix(text, []byte("#EXTM3U")) {
		playlist := readItems(string(text))
		playlist = playlist.without(func(ref string) bool { return slices.Contains(ids, variantID(ref)) })
		return playlist.startingWith(firstID).text()
	}
	mpd := editableMPD(text)
	if mpd == nil || namesRepresentations.Match(text) {
		return nil
	}
	return withoutRepresentations(text, mpd, func(r *element) bool { return slices.Contains(ids, r.attr("id")) })
}

// namesRepresentations matches what may refer to one that is left out.
var namesRepresentations = regexp.MustCompile(
	`\s(?:dependencyId|associationId)\s*=|<(?:\w+:)?(?:Preselection|Subset)[\s>/]`)

// withoutRepresentations keeps those that others depend on. A set goes with its last representation, and so does
// what refers to that set.
func withoutRepresentations(text []byte, mpd *element, drops func(*element) bool) []byte {
	var edits []edit
	for _, period := range mpd.all("Period") {
		dropped := droppedIn(period, drops)
		var emptied []string
		for set, representations := range dropped {
			if len(representations) == len(set.all("Representation")) {
				emptied = append(emptied, set.attr("id"))
			}
		}
		for _, set := range period.all("AdaptationSet") {
			edits = append(edits, editsOfSet(text, set, dropped[set], emptied)...)
		}
		for _, preselection := range period.all("Preselection") {
			components := strings.Fields(preselection.attr("preselectionComponents"))
			if slices.ContainsFunc(components, func(id string) bool { return slices.Contains(emptied, id) }) {
				edits = append(edits, edit{element: preselection})
			}
		}
	}
	return apply(text, edits)
}

// droppedIn returns the representations that can go, by their sets.
func droppedIn(period *element, drops func(*element) bool) map[*element][]*element {
	var needed []string
	for _, r := range levels(period.all("AdaptationSet")).all("Representation") {
		if !drops(r) {
			needed = append(needed, strings.Fields(r.attr("dependencyId"))...)
		}
	}
	dropped := map[*element][]*element{}
	for _, set := range period.all("AdaptationSet") {
		for _, r := range set.all("Representation") {
			if drops(r) && !slices.Contains(needed, r.attr("id")) {
				dropped[set] = append(dropped[set], r)
			}
		}
	}
	return dropped
}

var valueAttribute = regexp.MustCompile(`\svalue\s*=\s*("[^"]*"|'[^']*')`)

// editsOfSet drops some of a set's representations, and its references to the emptied sets.
func editsOfSet(text []byte, set *element, dropped []*element, emptied []string) (edits []edit) {
	if len(dropped) > 0 && len(dropped) == len(set.all("Representation")) {
		return []edit{{element: set}}
	}
	for _, r := range dropped {
		edits = append(edits, edit{element: r})
	}
	for _, property := range slices.Concat(set.all("SupplementalProperty"), set.all("EssentialProperty")) {
		scheme := property.attr("schemeIdUri")
		separator := ","
		if isTrickMode(scheme) {
			separator = " "
		} else if scheme != switchingScheme {
			continue
		}
		named := strings.Fields(strings.ReplaceAll(property.attr("value"), ",", " "))
		left := slices.DeleteFunc(slices.Clone(named), func(id string) bool { return slices.Contains(emptied, id) })
		switch {
		case len(left) == len(named):
		case len(left) > 0:
			value := ` value="` + html.EscapeString(strings.Join(left, separator)) + `"`
			old := string(text[property.start:property.end])
			edits = append(edits, edit{property, valueAttribute.ReplaceAllLiteralString(old, value)})
		case isTrickMode(scheme):
			return []edit{{element: set}}
		default:
			edits = append(edits, edit{element: property})
		}
	}
	return edits
}
