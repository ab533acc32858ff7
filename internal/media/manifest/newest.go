package manifest

import (
	"bytes"
	"hash/maphash"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"
)

// This file keeps the reload of a live playlist cheap, even if its window is a day long.

// A playlist of more than longSegments is long. Its newest segments are enough to join it to an earlier state.
const longSegments, newestSegments = 2000, 256

// parseNewest returns nil unless the body is a long live playlist in plain UTF-8.
func parseNewest(body []byte, source Source) *Document {
	const leastSegmentBytes, endBytes = 12, 64
	if len(body) < leastSegmentBytes*longSegments || !bytes.HasPrefix(body, []byte("#EXTM3U")) {
		return nil
	}
	count := bytes.Count(body, []byte("#EXTINF"))
	hasEnded := bytes.Contains(body[len(body)-endBytes:], []byte("#EXT-X-ENDLIST"))
	if count <= longSegments || count > maxSegments || hasEnded || !utf8.Valid(body) {
		return nil
	}
	r := &hlsReader{source: source, variables: map[string]string{}}
	doc, err := r.media(string(body), count-newestSegments)
	if err != nil || !doc.Live || doc.Playlist.Len() == 0 {
		return nil
	}
	doc.IsShortened = true
	return doc
}

// linesAfter is [lines] without the first so many segments, which only move the playlist's time and numbers on.
// Their other tags are yielded, because a key or an init segment holds for later segments too.
func linesAfter(text string, skip int, state *playlistState, p *Playlist) iter.Seq2[string, string] {
	return func(yield func(tag, value string) bool) {
		var lastInfo string // the same line seldom needs to be read twice
		var lastSec float64
		for skip > 0 && text != "" {
			var line string
			line, text, _ = strings.Cut(text, "\n")
			switch {
			case line == lastInfo && line != "":
				state.next.DurationSec = lastSec
			case state.dated && strings.HasPrefix(line, "#EXT-X-PROGRAM-DATE-TIME"):
			case line != "" && line[0] > '#':
				state.passOver(p)
				skip--
			default:
				for tag, value := range lines(line) {
					if tag == "" {
						state.passOver(p)
						skip--
					} else if !yield(tag, value) {
						return
					}
					if tag == "#EXTINF" {
						lastInfo, lastSec = line, state.next.DurationSec
					}
				}
			}
		}
		lines(text)(yield)
	}
}

func (s *playlistState) passOver(p *Playlist) {
	if s.next.DurationSec > 0 {
		p.skipped++
		s.advance()
	}
}

// A stretch is a list's segments from one index up to another, with their times shifted.
type stretch struct {
	list     *List
	from, to int
	shiftSec float64
}

func (s stretch) segments() (segments []Segment) {
	for i := s.from; i < s.to; i++ {
		segment := s.list.Nth(i)
		segment.StartSec += s.shiftSec
		segments = append(segments, segment)
	}
	return segments
}

// join returns one list of both stretches. A long older one is copied as it is packed, and not sorted again.
func join(older, newer stretch) *List {
	const mostFamilies = 64 // the families of segments that have left would pile up
	isPlain := func(l *List) bool { return len(l.byURL) == l.Len() && len(l.Families) <= mostFamilies }
	if older.to-older.from > longSegments-newestSegments && isPlain(older.list) && isPlain(newer.list) {
		l := &List{entries: make([]entry, 0, older.to-older.from+newer.to-newer.from)}
		l.urls = older.urls() + newer.urls()
		l.appendEntries(older, 0)
		l.appendEntries(newer, len(older.urls()))
		if l.mergeOrders(older, newer) {
			l.Families = slices.Compact(slices.Sorted(slices.Values(slices.Concat(older.list.Families,
				newer.list.Families))))
			return l
		}
	}
	return newList(slices.Concat(older.segments(), newer.segments()))
}

func (s stretch) urlStart() int32 {
	if s.from == 0 {
		return 0
	}
	return s.list.entries[s.from-1].urlEnd
}

func (s stretch) urls() string { return s.list.urls[s.urlStart():s.list.entries[s.to-1].urlEnd] }

// appendEntries takes where the stretch's URLs begin in those of l.
func (l *List) appendEntries(s stretch, urlsAt int) {
	urlShift := int32(urlsAt) - s.urlStart()
	lastShape := int32(-1)
	for _, e := range s.list.entries[s.from:s.to] {
		if e.shape != lastShape {
			lastShape = e.shape
			if shape := s.list.shapes[e.shape]; len(l.shapes) == 0 || shape != l.shapes[len(l.shapes)-1] {
				l.shapes = append(l.shapes, shape)
			}
		}
		l.entries = append(l.entries, entry{
			e.startSec + s.shiftSec, e.durationSec, e.urlEnd + urlShift, int32(len(l.shapes) - 1),
		})
	}
}

// order returns the stretch's segments by URL, as indexes that count from first.
func (s stretch) order(first int) []int32 {
	order := make([]int32, 0, s.to-s.from)
	for _, i := range s.list.byURL {
		if int(i) >= s.from && int(i) < s.to {
			order = append(order, i+int32(first-s.from))
		}
	}
	return order
}

// mergeOrders sets byURL, and reports false if both stretches have one URL.
func (l *List) mergeOrders(older, newer stretch) bool {
	rest := older.order(0)
	l.byURL = make([]int32, 0, l.Len())
	for _, i := range newer.order(len(rest)) {
		at, isRepeated := slices.BinarySearchFunc(rest, l.url(i), func(other int32, url string) int {
			return strings.Compare(l.url(other), url)
		})
		if isRepeated {
			return false
		}
		l.byURL = append(append(l.byURL, rest[:at]...), i)
		rest = rest[at:]
	}
	l.byURL = append(l.byURL, rest...)
	return true
}

// Extends reports whether a shortened playlist goes on from the last segment of previous, under the very same URL.
func (p *Playlist) Extends(previous *Playlist) bool {
	last, exists := previous.Last()
	joint := previous.firstSequence + int64(previous.Len()-1) - p.firstSequence
	if !exists || joint < 0 || joint >= int64(p.Len()) {
		return false
	}
	same := p.Nth(int(joint))
	return same.URL == last.URL && same.DurationSec == last.DurationSec
}

// Pieces cuts a long playlist into runs of whole lines that can each be rewritten by [RewriteLines].
// The cuts depend on the text alone, so most pieces are the same after a reload. It returns nil for any other manifest.
func Pieces(body []byte) (pieces [][]byte) {
	const leastBytes, meanURLs = 128 << 10, 512
	if len(body) < leastBytes || !bytes.HasPrefix(body, []byte("#EXTM3U")) || bytes.Contains(body, []byte("{$")) {
		return nil
	}
	start, end := 0, 0
	for line := range bytes.Lines(body) {
		end += len(line)
		if end == len(body) || (line[0] != '#' && maphash.Bytes(familySeed, line)%meanURLs == 0 && len(line) > 2) {
			pieces = append(pieces, body[start:end:end])
			start = end
		}
	}
	return pieces
}
