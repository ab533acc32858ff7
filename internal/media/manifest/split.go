package manifest

import (
	"bytes"
	"cmp"
	"regexp"
	"strconv"
	"strings"
)

// A Splitter gives the byte ranges of a manifest URLs of their own; see [SpanURL].
type Splitter struct {
	URL string // of the manifest
	// Reaches reports whether a player would ask the edge for a file.
	Reaches func(url string) bool
	// Read returns a span of a file. It is called from several goroutines.
	Read func(url string, s Span) ([]byte, error)
}

var hasSpans = regexp.MustCompile(`indexRange\s*=|mediaRange\s*=`)

// HasSpans reports whether a manifest may address segments by byte range.
func HasSpans(body []byte) bool {
	// Looking for the word first spares most manifests the pattern, which is a hundred times slower.
	isDASHWithRanges := bytes.Contains(body, []byte("Range")) && hasSpans.Match(body)
	return isDASHWithRanges || bytes.Contains(body, []byte("#EXT-X-BYTERANGE"))
}

// Split returns nil if there is nothing that it can change. It leaves live manifests alone.
func (s Splitter) Split(body []byte) []byte {
	text := plainText(body)
	if bytes.HasPrefix(text, []byte("#EXTM3U")) {
		text = s.splitPlaylist(string(text))
	} else {
		text = s.splitMPD(text)
	}
	if len(text) > MaxBytes {
		return nil
	}
	return text
}

// splittable reports whether a reference names a file to which a span's name can be added.
func (s Splitter) splittable(base, ref string) bool {
	name := pathOf(ref)
	// PeerTube's player looks up a hash by the name of the file and the range.
	return name != "" && !strings.HasSuffix(name, "/") && !strings.HasSuffix(name, "-fragmented.mp4") &&
		!strings.ContainsAny(ref, "#$") && !strings.Contains(name, spanMark) && s.Reaches(Resolve(base, ref))
}

// answers reports whether the origin itself sends a span of a file. A player could not follow a redirect, because no
// other host knows such URLs.
func (s Splitter) answers(url string, span Span) bool {
	_, err := s.Read(url, span)
	return err == nil
}

var mapRange = regexp.MustCompile(`,BYTERANGE="[^"]*"|BYTERANGE="[^"]*",`)

func (s Splitter) splitPlaylist(text string) []byte {
	var out bytes.Buffer
	var pending, lastFile string
	var next int64
	var tried Span // the init segment, which is needed anyway, or else one byte
	var triedFile string
	ended, changed := false, false
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		switch tag, value, _ := strings.Cut(line, ":"); {
		case tag == "#EXT-X-I-FRAMES-ONLY", tag == "#EXT-X-PART",
			tag == "#EXT-X-KEY" && attributes(value)["METHOD"] == "AES-128":
			return nil
		case tag == "#EXT-X-ENDLIST":
			ended = true
		case tag == "#EXT-X-BYTERANGE":
			pending = value
			continue
		case tag == "#EXT-X-MAP" && attributes(value)["BYTERANGE"] != "":
			a := attributes(value)
			span, ok := parseByteRange(a["BYTERANGE"], 0)
			if !ok || !s.splittable(s.URL, a["URI"]) {
				return nil
			}
			tried, triedFile = span, a["URI"]
			line = strings.Replace(mapRange.ReplaceAllString(line, ""), `URI="`+a["URI"],
				`URI="`+SpanURL(a["URI"], span), 1)
		case line != "" && line[0] != '#' && pending != "":
			span, ok := parseByteRange(pending, next)
			if !ok || (line != lastFile && (!strings.Contains(pending, "@") || !s.splittable(s.URL, line))) {
				return nil
			}
			line, lastFile, next, pending, changed = SpanURL(line, span), line, span.Last+1, "", true
		}
		out.WriteString(line + "\n")
		if out.Len() > MaxBytes {
			return nil
		}
	}
	if triedFile != lastFile {
		tried = Span{}
	}
	if !ended || !changed || !s.answers(Resolve(s.URL, lastFile), tried) {
		return nil
	}
	return out.Bytes()
}

// parseByteRange reads LENGTH@OFFSET, where the offset may be left out.
func parseByteRange(text string, offset int64) (Span, bool) {
	count, from, _ := strings.Cut(strings.TrimSpace(text), "@")
	length, err1 := strconv.ParseUint(count, 10, 40)
	first, err2 := strconv.ParseUint(cmp.Or(from, strconv.FormatInt(offset, 10)), 10, 59)
	return Span{int64(first), int64(first+length) - 1}, err1 == nil && err2 == nil && length > 0
}
