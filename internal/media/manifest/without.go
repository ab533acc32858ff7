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
			r.Parent().RemoveChild(r)
		}
	}
	return writeMPD(doc)
}

func withoutVariants(text string, ids []string) (out []byte) {
	pending := ""
	for line := range strings.Lines(text + "\n") {
		switch trimmed := strings.TrimSpace(line); {
		case strings.HasPrefix(trimmed, "#EXT-X-STREAM-INF:"):
			pending = line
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
