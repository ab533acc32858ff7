package manifest

import (
	"bytes"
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
	doc := readMPD(text)
	// Other elements may name a representation.
	if doc == nil || len(doc.FindElements("//*[@dependencyId]"))+len(doc.FindElements("//*[@associationId]"))+len(doc.FindElements("//Preselection")) > 0 {
		return nil
	}
	for _, r := range doc.Root().FindElements("./Period/AdaptationSet/Representation") {
		if slices.Contains(ids, r.SelectAttrValue("id", "")) {
			set := r.Parent()
			set.RemoveChild(r)
			if set.SelectElement("Representation") == nil {
				set.Parent().RemoveChild(set)
			}
		}
	}
	return writeMPD(doc)
}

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
