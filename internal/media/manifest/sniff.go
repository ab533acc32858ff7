package manifest

import (
	"bytes"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A Content is what the first bytes of a body show it to be.
type Content int

// The contents.
const (
	Undecided Content = iota // more bytes are needed
	Manifest
	Media
	OtherText
	OtherBytes
	Page // in place of media or a manifest; see [IsPage]
)

// SniffBytes is the most that [Sniff] needs.
const SniffBytes = 4 << 10

var (
	mpdRoot    = regexp.MustCompile(`(?s)^(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*<([\w:.-]+)[\s>/]`)
	mediaBoxes = []string{"ftyp", "styp", "moof", "moov", "sidx", "emsg", "prft"}
	// Matroska and its clusters, packed audio, subtitles
	mediaMagics = []string{"\x1a\x45\xdf\xa3", "\x1f\x43\xb6\x75", "ID3\x03", "ID3\x04", "WEBVTT", "\ufeffWEBVTT"}
)

// Sniff tells a body by its start. final says that no more is to be had.
func Sniff(start []byte, final bool) Content {
	const leastBytes, packetBytes, syncByte = 16, 188, 0x47
	final = final || len(start) >= SniffBytes
	switch {
	case len(start) >= 8 && slices.Contains(mediaBoxes, string(start[4:8])),
		slices.ContainsFunc(mediaMagics, func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }):
		return Media
	case len(start) < leastBytes && !final:
		return Undecided
	}
	text, err := textfile.Normalize(start[:min(len(start), SniffBytes)])
	text = bytes.TrimSpace(text)
	switch {
	case err != nil && len(start) >= packetBytes && start[0] == syncByte &&
		(len(start) == packetBytes || start[packetBytes] == syncByte):
		return Media
	case err != nil && !final && len(start) < packetBytes && start[0] == syncByte:
		return Undecided
	case err != nil:
		return OtherBytes
	case bytes.HasPrefix(text, []byte("#EXTM3U")):
		return Manifest
	case len(text) > 0 && text[0] != '<' && string(text) != "#EXTM3U"[:min(len(text), len("#EXTM3U"))]:
		return OtherText
	}
	switch root := mpdRoot.FindSubmatch(text); {
	case root != nil && (string(root[1]) == "MPD" || bytes.HasSuffix(root[1], []byte(":MPD"))):
		return Manifest
	case root == nil && !final:
		return Undecided
	}
	return OtherText
}

var mediaExtensions = strings.Fields("ts m2ts mts mp4 m4s m4v m4a m4f mp4a mp4v fmp4 cmfv cmfa cmft ismv isma mov " +
	"webm mkv aac ac3 ec3 mp3 ogg opus flac vtt webvtt ttml dash")

// NamedLikeMedia reports whether a URL's extension, or else its Content-Type, is that of audio, video or subtitles.
func NamedLikeMedia(url, contentType string) bool {
	extension := strings.ToLower(strings.TrimPrefix(path.Ext(pathOf(url)), "."))
	if slices.Contains(mediaExtensions, extension) {
		return true
	}
	contentType = strings.ToLower(contentType)
	typed := strings.HasPrefix(contentType, "video/") || strings.HasPrefix(contentType, "audio/") ||
		strings.HasPrefix(contentType, "text/vtt")
	return typed && extension != "key" && !NamedLike(url) && !TypedLike(contentType)
}

// NamedLikeSegment reports whether a URL has an extension that only the short files of DASH and HLS have.
func NamedLikeSegment(url string) bool {
	extension := strings.ToLower(path.Ext(pathOf(url)))
	return slices.Contains([]string{".ts", ".m4s", ".cmfv", ".cmfa", ".aac", ".vtt"}, extension)
}

// EscapeTyped returns a path or a URL that a person has typed as a player would send it: with spaces, and all that is
// not ASCII, in percent-encoding. What is encoded already stays.
func EscapeTyped(typed string) string {
	var escaped strings.Builder
	for _, b := range []byte(typed) {
		if b <= ' ' || b > '~' {
			fmt.Fprintf(&escaped, "%%%02X", b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return escaped.String()
}

var pageStart = regexp.MustCompile(
	`(?is)^(?:\x{feff}|\s|<\?xml.*?\?>|<!--.*?-->)*<(?:!doctype\s+html|html|head|body|meta|script|title|form)[\s>]`)

// IsPage reports whether a body is a web page or an API's message, such as a demand to log in. start may be empty if it
// is compressed. A type alone proves nothing, because some origins give every file the same one.
func IsPage(start []byte, contentType string) bool {
	contentType = strings.ToLower(contentType)
	typed := strings.Contains(contentType, "html") || strings.Contains(contentType, "json")
	text := bytes.TrimLeft(start[:min(len(start), SniffBytes)], "\ufeff \t\r\n")
	if len(text) == 0 {
		return typed
	}
	if text[0] != '<' && !typed {
		return false
	}
	isSubtitles := bytes.Contains(text, []byte("www.w3.org/ns/ttml")) || (text[0] >= '0' && text[0] <= '9')
	return pageStart.Match(text) || (typed && !isSubtitles && Sniff(start, true) == OtherText)
}

// NamedLikeSubtitles reports whether a URL ends like a file of subtitles, which may be any text, or empty.
func NamedLikeSubtitles(url string) bool {
	file, _, _ := strings.Cut(strings.ToLower(url), "?")
	return slices.Contains(strings.Fields(".vtt .webvtt .ttml .dfxp .xml .srt .ass .ssa .smi .sami .txt"),
		path.Ext(file))
}

// IsMessage reports whether the start of what should be audio or video is nothing, or a short text such as an error's.
// Unless it is known to be video, its type or its markup must say so too.
func IsMessage(start []byte, contentType string, isKnownVideo bool) bool {
	const longestBytes = 1 << 10
	text := bytes.TrimSpace(start)
	if len(start) == 0 {
		return isKnownVideo
	} else if Sniff(start, true) != OtherText || bytes.Contains(text, []byte("www.w3.org/ns/ttml")) ||
		bytes.Contains(text, []byte(" --> ")) {
		return false
	}
	isTyped := strings.HasPrefix(strings.ToLower(contentType), "text/")
	hasWords := bytes.Contains(text, []byte(" "))
	isMessage := bytes.HasPrefix(text, []byte("<")) || (isTyped && hasWords) || (isKnownVideo && (isTyped || hasWords))
	return len(start) < longestBytes && isMessage
}
