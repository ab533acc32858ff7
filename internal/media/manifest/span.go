package manifest

import (
	"path"
	"strconv"
	"strings"
)

// A player that asks for a byte range knows its length beforehand, so nothing else can be sent in its place.
// The edge therefore gives each such range a URL of its own, FILE/nearhit-bytes-FIRST-LAST.EXT, which no origin ever
// sees.
const spanMark = "/nearhit-bytes-"

// A Span of a file is its bytes from First to Last, which is included.
type Span struct{ First, Last int64 }

// SpanURL returns the URL, or the reference, of a span of a file.
func SpanURL(file string, s Span) string {
	name := pathOf(file)
	extension := path.Ext(name)
	if !strings.EqualFold(extension, ".ts") {
		extension = ".mp4"
	}
	return name + spanMark + strconv.FormatInt(s.First, 10) + "-" + strconv.FormatInt(s.Last, 10) + extension +
		file[len(name):]
}

// CutSpan undoes [SpanURL]. For any other URL it returns that URL, and false.
func CutSpan(url string) (file string, s Span, ok bool) {
	name := pathOf(url)
	at := strings.Index(name, spanMark)
	if at < 0 {
		return url, Span{}, false
	}
	numbers, _, _ := strings.Cut(name[at+len(spanMark):], ".")
	file = name[:at] + url[len(name):]
	s, ok = parseSpan(numbers)
	if !ok || SpanURL(file, s) != url || strings.HasSuffix(name[:at], "/") {
		return url, Span{}, false
	}
	return file, s, true
}

// parseSpan reads FIRST-LAST.
func parseSpan(text string) (Span, bool) {
	from, to, _ := strings.Cut(strings.TrimSpace(text), "-")
	first, err1 := strconv.ParseUint(from, 10, 60)
	last, err2 := strconv.ParseUint(to, 10, 60)
	return Span{int64(first), int64(last)}, err1 == nil && err2 == nil && first <= last
}
