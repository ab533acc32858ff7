package manifest

import (
	"bytes"
	"fmt"
	"html"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
)

var (
	// placingTags say which URL holds which stretch of which rendition.
	placingTags = strings.Fields(
		`#EXTM3U #EXTINF #EXT-X-STREAM-INF #EXT-X-MAP #EXT-X-TARGETDURATION #EXT-X-MEDIA-SEQUENCE #EXT-X-DISCONTINUITY
		#EXT-X-DISCONTINUITY-SEQUENCE #EXT-X-PROGRAM-DATE-TIME #EXT-X-PLAYLIST-TYPE #EXT-X-ENDLIST
		#EXT-X-BYTERANGE #EXT-X-GAP #EXT-X-I-FRAMES-ONLY #EXT-X-PART-INF`)
	placingAttributes = strings.Fields(
		`id type start duration mediaPresentationDuration availabilityStartTime bandwidth codecs mimeType
		contentType width height
		timescale presentationTimeOffset startNumber endNumber t d r n media initialization sourceURL mediaRange
		range startWithSAP`)
	uriAttribute = regexp.MustCompile(`URI="[^"]*"`)
)

// Skeleton returns as much of a manifest as places its segments, without queries and credentials,
// so that it may be kept on disk whoever it was made for. It is nil for a manifest that cannot be read.
func Skeleton(body []byte) []byte {
	text := plainText(body)
	var out bytes.Buffer
	if !bytes.HasPrefix(text, []byte("#EXTM3U")) {
		if mpd, err := parseXML(text, false); err == nil {
			mpd.writeSkeleton(&out)
		}
		return out.Bytes()
	}
	for tag, value := range lines(string(text)) {
		switch {
		case tag == "":
			fmt.Fprintln(&out, bare(value))
		case tag == "#EXT-X-KEY":
			fmt.Fprintf(&out, "%s:METHOD=%s\n", tag, attributes(value)["METHOD"])
		case tag == "#EXTINF":
			sec, _, _ := strings.Cut(value, ",")
			fmt.Fprintf(&out, "%s:%s,\n", tag, sec)
		case slices.Contains(placingTags, tag):
			value = uriAttribute.ReplaceAllStringFunc(value, func(uri string) string {
				return `URI="` + bare(uri[len(`URI="`):len(uri)-1]) + `"`
			})
			fmt.Fprintln(&out, strings.TrimSuffix(tag+":"+value, ":"))
		}
	}
	return out.Bytes()
}

func bare(ref string) string { return secret.Blank(pathOf(ref)) }

func (e *element) writeSkeleton(out *bytes.Buffer) {
	out.WriteString("<" + e.name)
	for _, name := range placingAttributes {
		if value := e.attr(name); value != "" {
			fmt.Fprintf(out, ` %s="%s"`, name, html.EscapeString(bare(value)))
		}
	}
	out.WriteString(">" + html.EscapeString(bare(string(e.text))))
	for _, name := range slices.Sorted(maps.Keys(e.children)) {
		for _, child := range e.children[name] {
			child.writeSkeleton(out)
		}
	}
	out.WriteString("</" + e.name + ">")
}
