package manifest

import (
	"io"
	"strings"

	"github.com/beevik/etree"
)

// readMPD returns a static MPD in a form that can be changed, or nil for any other text.
func readMPD(text []byte) *etree.Document {
	const maxChangedBytes = 1 << 20
	if len(text) > maxChangedBytes {
		return nil
	}
	if mpd, err := parseXML(text); err != nil || mpd.name != "MPD" || strings.EqualFold(mpd.attr("type"), "dynamic") { // which also bounds its depth
		return nil
	}
	doc := etree.NewDocument()
	doc.ReadSettings.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	if doc.ReadFromBytes(text) != nil || doc.Root() == nil {
		return nil
	}
	return doc
}

func writeMPD(doc *etree.Document) []byte {
	for _, token := range doc.Child {
		if declaration, ok := token.(*etree.ProcInst); ok && declaration.Target == "xml" {
			declaration.Inst = `version="1.0" encoding="UTF-8"`
		}
	}
	text, _ := doc.WriteToBytes() // to memory
	return text
}
