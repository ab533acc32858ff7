package manifest

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// Without returns an MPD or a multivariant playlist that lacks the renditions with those IDs, or nil if it cannot make one.
func Without(body []byte, ids []string) []byte {
	text, err := textfile.Normalize(body)
	text = bytes.TrimSpace(text)
	if err != nil {
		return nil
	}
	if bytes.HasPrefix(text, []byte("#EXTM3U")) {
		return withoutVariants(string(text), ids)
	}
	mpd := editableMPD(text)
	if mpd == nil || namesRepresentations.Match(text) {
		return nil
	}
	var edits []edit
	for _, set := range levels(mpd.all("Period")).all("AdaptationSet") {
		var dropped []edit
		for _, r := range set.all("Representation") {
			if slices.Contains(ids, r.attr("id")) {
				dropped = append(dropped, edit{element: r})
			}
		}
		if len(dropped) > 0 && len(dropped) == len(set.all("Representation")) {
			dropped = []edit{{element: set}}
		}
		edits = append(edits, dropped...)
	}
	return apply(text, edits)
}

// namesRepresentations matches what may refer to one that is left out.
var namesRepresentations = regexp.MustCompile(`\s(?:dependencyId|associationId)\s*=|<(?:\w+:)?Preselection[\s>/]`)

func withoutVariants(text string, ids []string) (out []byte) {
	pending, groups := "", map[string]bool{} // that keep a member; a variant may name any of them
	for tag, value := range lines(text) {
		if a := attributes(value); tag == "#EXT-X-MEDIA" && !slices.Contains(ids, variantID(a["URI"])) {
			groups[a["TYPE"]+a["GROUP-ID"]] = true
		}
	}
	leftOut := func(line string) bool {
		tag, list, _ := strings.Cut(line, ":")
		a := attributes(list)
		return (tag == "#EXT-X-I-FRAME-STREAM-INF" || (tag == "#EXT-X-MEDIA" && groups[a["TYPE"]+a["GROUP-ID"]])) && a["URI"] != "" && slices.Contains(ids, variantID(a["URI"]))
	}
	for line := range strings.Lines(text + "\n") {
		switch trimmed := strings.TrimSpace(line); {
		case strings.HasPrefix(trimmed, "#EXT-X-STREAM-INF:"):
			pending = line
		case leftOut(trimmed):
		case pending == "" || trimmed == "" || trimmed[0] == '#':
			out = append(out, line...)
		case slices.Contains(ids, variantID(trimmed)):
			pending = ""
		default:
			out, pending = append(append(out, pending...), line...), ""
		}
	}
	return out
}
