package manifest

import (
	"regexp"
	"slices"
	"strings"
)

// An edit puts a text in place of an element. All other bytes of the MPD stay as they are.
type edit struct {
	*element
	with string
}

// editableMPD returns nil for any text but a well-formed, static MPD.
func editableMPD(text []byte) *element {
	const maxChangedBytes = 1 << 20
	if len(text) > maxChangedBytes {
		return nil
	}
	mpd, err := parseXML(text, true)
	if err == nil && mpd.name == "MPD" && !strings.EqualFold(mpd.attr("type"), "dynamic") {
		return mpd
	}
	return nil
}

var xmlDeclaration = regexp.MustCompile(`^<\?xml\s[^>]*>`)

// apply takes edits that do not overlap, and a text that has been turned into UTF-8.
func apply(text []byte, edits []edit) (out []byte) {
	slices.SortFunc(edits, func(a, b edit) int { return a.start - b.start })
	done := 0
	for _, e := range edits {
		out = append(append(out, text[done:e.start]...), e.with...)
		done = e.end
	}
	return xmlDeclaration.ReplaceAll(append(out, text[done:]...), []byte(`<?xml version="1.0" encoding="UTF-8"?>`))
}
