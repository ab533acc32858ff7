package manifest

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A Clock says what a playlist's start times count from.
type Clock int

// The clocks. Times of two playlists compare only on the same clock, and never on FromWindow.
const (
	FromStart  Clock = iota // the first segment of the stream
	WallClock               // EXT-X-PROGRAM-DATE-TIME
	FromWindow              // the first segment that this edge saw
)

// A Playlist is an HLS media playlist.
type Playlist struct {
	*List
	Clock Clock
	// Imports says that it takes variables from its multivariant playlist.
	Imports bool
	// Continues says that its times go on from the playlist given to Following.
	Continues bool

	// TargetDuration is that of a segment. Parts are the low-latency parts that it lists or hints at, in order.
	TargetDuration time.Duration
	Parts          []Part
	// KeyURLs are those of its EXT-X-KEY tags.
	KeyURLs []string

	firstSequence int64 // of the first segment
	skipped       int64 // segments before it that a delta update left out
}

// A Part is a piece of a segment that is still being made.
type Part struct {
	URL    string
	Ranged bool // it is a byte range of the file at URL
}

// playlistState is what tags carry from one segment to the next.
type playlistState struct {
	next                            Segment
	wallSec                         float64 // of the first segment
	dated, byteRange, gap, initPart bool
	iFrames, lowLatency             bool
	method, keyURL, iv              string // of the last EXT-X-KEY
}

// media leaves out so many of the first segments, but takes note of the tags among them.
func (r *hlsReader) media(text string, skip int) (*Document, error) {
	doc, p := &Document{Live: true, Lifetime: time.Second}, &Playlist{}
	var state playlistState
	segments := make([]Segment, 0, strings.Count(text, "#EXTINF")-skip)
	var partTarget time.Duration
	integer := func(s string) int64 { n, _ := strconv.ParseUint(s, 10, 62); return int64(n) }
	for tag, value := range linesAfter(text, skip, &state, p) {
		var err error
		switch tag {
		case "#EXT-X-DEFINE":
			r.define(value)
			p.Imports = p.Imports || strings.Contains(value, "IMPORT=")
		case "#EXT-X-TARGETDURATION":
			p.TargetDuration = time.Duration(min(integer(value), 60)) * time.Second
			doc.Lifetime = p.TargetDuration / 2
		case "#EXT-X-PART-INF":
			state.lowLatency = true
			if sec, _ := strconv.ParseFloat(attributes(value)["PART-TARGET"], 64); sec > 0 && sec < 60 {
				partTarget = time.Duration(sec * float64(time.Second))
			}
		case "#EXT-X-PART", "#EXT-X-PRELOAD-HINT":
			state.lowLatency = state.lowLatency || tag == "#EXT-X-PART"
			a := attributes(value)
			part := Part{Ranged: a["BYTERANGE"] != "" || a["BYTERANGE-START"] != ""}
			part.URL, err = r.resolve(a["URI"])
			part.URL = r.source.canonical(part.URL)
			p.Parts = append(p.Parts, part)
		case "#EXT-X-ENDLIST":
			doc.Live = false
		case "#EXT-X-PLAYLIST-TYPE":
			doc.Live = doc.Live && value != "VOD"
		case "#EXT-X-MEDIA-SEQUENCE":
			p.firstSequence = integer(value)
		case "#EXT-X-DISCONTINUITY-SEQUENCE":
			state.next.Discontinuity = integer(value)
		case "#EXT-X-SKIP":
			p.skipped = integer(attributes(value)["SKIPPED-SEGMENTS"])
		case "#EXT-X-MAP":
			a := attributes(value)
			state.initPart = a["BYTERANGE"] != ""
			state.next.InitURL, err = r.resolve(a["URI"])
		case "#EXT-X-KEY":
			a := attributes(value)
			state.method = a["METHOD"]
			state.keyURL = ""
			state.iv = strings.ToLower(a["IV"])
			if a["URI"] != "" {
				state.keyURL, err = r.resolve(a["URI"])
				p.KeyURLs = append(p.KeyURLs, state.keyURL)
				state.keyURL = r.source.canonical(state.keyURL)
			}
		case "":
			state.next.URL, err = r.resolve(value)
			if state.next.DurationSec > 0 {
				state.next.URL = r.source.canonical(state.next.URL)
				state.protect(p.firstSequence+p.skipped+int64(len(segments)), r.source.TrustAES128)
				segments = append(segments, state.take())
			}
		default:
			err = state.read(tag, value)
		}
		if err != nil {
			return nil, err
		}
	}
	if state.lowLatency {
		doc.Lifetime = min(doc.Lifetime, partTarget/2) // it changes with every part
	}
	p.place(segments, &state, doc.Live)
	doc.Playlist = p
	return doc, nil
}

func (s *playlistState) read(tag, value string) error {
	switch tag {
	case "#EXTINF":
		number, _, _ := strings.Cut(value, ",")
		sec, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
		if err != nil || !(sec >= 0 && sec < 1e6) {
			return errors.New("an EXTINF tag has no duration")
		}
		s.next.DurationSec = sec
	case "#EXT-X-DISCONTINUITY":
		s.next.Discontinuity++
	case "#EXT-X-PROGRAM-DATE-TIME":
		s.readDate(value)
	case "#EXT-X-BYTERANGE":
		s.byteRange = true
	case "#EXT-X-GAP":
		s.gap = true
	case "#EXT-X-I-FRAMES-ONLY":
		s.iFrames = true
	}
	return nil
}

// readDate goes by the first date of a playlist.
func (s *playlistState) readDate(value string) {
	for _, layout := range []string{time.RFC3339Nano, "2006-01-02T15:04:05.999999999Z0700"} {
		if s.dated {
			return
		}
		if at, err := time.Parse(layout, value); err == nil {
			s.dated = true
			s.wallSec = float64(at.UnixMilli())/1e3 - s.next.StartSec
		}
	}
}

// protect notes how the next segment is encrypted. In fragmented MP4, its init segment says more.
func (s *playlistState) protect(sequence int64, trustAES128 bool) {
	next := &s.next
	next.Key = s.keyURL
	next.Opaque = s.method == "AES-128"
	next.Never = ""
	switch {
	case s.method == "" || s.method == "NONE", strings.HasPrefix(s.method, "SAMPLE-AES") && next.InitURL != "":
	case !next.Opaque || next.InitURL != "":
		next.Never = neverEncrypted
	case !trustAES128 || s.keyURL == "":
		next.Never = neverAES128
	default:
		next.Key = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendln(nil, s.keyURL,
			cmp.Or(s.iv, strconv.FormatInt(sequence, 10)))))[:24]
	}
}

func (s *playlistState) take() Segment {
	segment := s.next
	segment.Ranged, segment.Gap = s.byteRange, s.gap
	switch {
	case s.iFrames:
		segment.Never = neverTrickPlay
	case segment.Never != "":
	case s.byteRange || s.initPart:
		segment.Never = neverByteRange
	case s.gap:
		segment.Never = "marked as a gap"
	}
	s.advance()
	return segment
}

func (s *playlistState) advance() {
	s.next.StartSec += s.next.DurationSec
	s.next.DurationSec = 0
	s.byteRange = false
	s.gap = false
}

func (p *Playlist) place(segments []Segment, state *playlistState, live bool) {
	p.firstSequence += p.skipped
	switch {
	case !live || p.firstSequence == 0 && !state.dated:
	case state.dated:
		p.Clock = WallClock
	default:
		p.Clock = FromWindow
	}
	for i := range segments {
		if p.Clock == WallClock {
			segments[i].StartSec += state.wallSec
		}
		if state.lowLatency {
			// A player may go on with parts, which would not carry their parameter sets.
			segments[i].Never = cmp.Or(segments[i].Never, "low-latency parts")
		}
	}
	p.List = newList(segments)
}

// Following returns a live playlist as the next state of previous, which may be
// nil: its times go on from there, and a few segments that have left the window stay known.
func (p *Playlist) Following(previous *Playlist) *Playlist {
	const keptBehind = 8
	if previous == nil || p.Len() == 0 || previous.Len() == 0 {
		return p
	}
	// The two are joined at the last segment of previous, if the new one still lists it.
	last := previous.Nth(previous.Len() - 1)
	joint := previous.firstSequence + int64(previous.Len()-1) - p.firstSequence
	if joint >= int64(p.Len()) {
		if _, ok := previous.Find(p.Nth(p.Len() - 1).URL); ok {
			return previous // an older copy
		}
		return p
	}
	if joint < 0 || p.Nth(int(joint)).DurationSec != last.DurationSec ||
		pathOf(p.Nth(int(joint)).URL) != pathOf(last.URL) {
		return p
	}
	behind := max(0, previous.Len()-1-int(joint))
	kept := min(behind, keptBehind+int(min(p.skipped, maxSegments)))
	next := &Playlist{Clock: p.Clock, Imports: p.Imports, Continues: true, firstSequence: p.firstSequence - int64(kept)}
	older := stretch{previous.List, behind - kept, behind, 0}
	newer := stretch{p.List, 0, p.Len(), 0}
	if offsetSec := last.StartSec - p.Nth(int(joint)).StartSec; p.Clock == WallClock && previous.Clock == WallClock {
		older.shiftSec = -offsetSec
	} else {
		next.Clock = previous.Clock
		newer.shiftSec = offsetSec
	}
	next.List = join(older, newer)
	return next
}

func pathOf(url string) string {
	path, _, _ := strings.Cut(url, "?")
	return path
}
