// Package manifest reads DASH and HLS manifests for what an edge needs: which
// renditions there are, and which URL holds which stretch of each.
//
// The readers are lenient, as players are. Every URL they return is absolute.
package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// The limits of one manifest. One that exceeds them is served, but not indexed.
const (
	MaxBytes         = 8 << 20
	maxDepth         = 32
	maxElements      = 400_000
	maxRenditions    = 2000
	maxSegments      = 500_000 // listed one by one, after inheritance
	maxURLBytes      = 16 << 10
	maxTotalURLBytes = 64 << 20 // after resolving
)

// A Document is a parsed manifest. An HLS media playlist has a Playlist; the other kinds have Sets.
type Document struct {
	Live bool
	// Lifetime is how long a copy of a live manifest can be handed out.
	Lifetime time.Duration
	// Epoch is when a live MPD's time begins, if it says.
	Epoch    time.Time
	Sets     []Set
	Playlist *Playlist
	// IsShortened says that Playlist lacks its older segments; see Source.NewestOnly.
	IsShortened bool
	// Variables are those that a multivariant playlist defines.
	Variables map[string]string
}

// A Set is the renditions that a player switches between: an adaptation set in
// one period with those that it is linked to, or the variants of a multivariant playlist.
type Set struct {
	Name       string
	Period     int
	Renditions []Rendition
}

// A Rendition is one representation or variant.
type Rendition struct {
	ID              string
	Kbps            float64
	AverageKbps     float64 // if Kbps is a peak, and the mean is declared too
	Width, Height   int
	Codecs          string
	Video           bool   // or not known to be anything else
	MediaType       string // the TYPE of an EXT-X-MEDIA tag
	Language, Group string // of audio or subtitles; only HLS has groups
	Subtitles       bool
	// Class holds what the manifest says that must be equal for one rendition to stand in for another.
	Class Class
	// Picture is equal for renditions that show the same, and usually empty.
	Picture string
	// License is equal for renditions that the manifest puts under the same key or protection rule.
	License string
	// Ladders name the groups of renditions that it is listed in, to one of which a device may be confined.
	Ladders []string
	// Never says why it takes no part in virtual hits, or is empty.
	Never string
	// A DASH rendition has Segments or, if it is a single file, a FileURL. An HLS variant has a PlaylistURL.
	Segments             Segments
	PlaylistURL, FileURL string
	// AddedQuery is what an MPD has players add to the URLs of its segments.
	AddedQuery string
	Images     bool // it is thumbnails

	textOffset int // in its MPD
}

// A Class is comparable.
type Class struct {
	Codecs        string // families, without profile and level
	DynamicRange  string
	Companions    string // the muxed audio, the camera angle, the CDN
	OffsetSec     float64
	AdaptationSet string // if the set joins several
}

// A Segment is one media segment.
type Segment struct {
	URL, InitURL          string
	StartSec, DurationSec float64
	Discontinuity         int64
	Ranged                bool // it is a byte range of the file at URL
	Gap                   bool // players do not ask for it
	// Key tells apart the keys, and with AES-128 the IVs, that a playlist names. Opaque says that all of the segment is
	// encrypted.
	Key    string
	Opaque bool
	// Never says why this segment takes no part in virtual hits, or is empty.
	Never string
}

// Segments is a rendition's list of segments: a *Template or a *List.
type Segments interface {
	// Find returns the segment with that URL.
	Find(url string) (Segment, bool)
	// At returns the segment that covers atSec.
	At(atSec float64) (Segment, bool)
	// First returns the earliest segment.
	First() (Segment, bool)
	// Each yields the segments in order, across any gaps. Those of a live title may have no end.
	Each() iter.Seq[Segment]
}

// IsCompanion reports whether it is audio or text.
func (r *Rendition) IsCompanion() bool { return r.Never == neverNotVideo }

// The reasons that both formats give.
const (
	neverNotVideo  = "not video"
	neverEncrypted = "encrypted, and not as cenc or cbcs in MP4"
	neverAES128    = "encrypted whole, so that only the playlist says that its renditions match; " +
		"see --substitute-aes-128"
	neverTrickPlay = "trick play"
	neverByteRange = "addressed by byte range"
)

// A Source says where a manifest came from.
type Source struct {
	URL string
	// Canonical, if set, is applied to the URL of every media segment. Those of
	// playlists and init segments stay whole, so that they can be fetched.
	Canonical func(url string) string
	// Shared, if set, is applied to every URL.
	Shared func(url string) string
	// Imports are the variables of the multivariant playlist that named this one.
	Imports map[string]string
	// TrustAES128 lets MPEG-TS segments under AES-128 take part in virtual hits.
	TrustAES128 bool
	// NewestOnly reads a long live playlist as if it were a delta update, so that a reload costs little more than what
	// is new in it.
	NewestOnly bool
}

func (s Source) canonical(url string) string {
	if s.Canonical == nil {
		return url
	}
	return s.Canonical(url)
}

var errTooLarge = errors.New("it lists too many renditions or segments to index")

// A budget bounds the work that inheritance and variables can multiply.
type budget struct{ renditions, segments, urlBytes int }

func (b *budget) spend(renditions, segments int, url string) error {
	b.renditions += renditions
	b.segments += segments
	b.urlBytes += len(url)
	if b.renditions > maxRenditions || b.segments > maxSegments || b.urlBytes > maxTotalURLBytes ||
		len(url) > maxURLBytes {
		return errTooLarge
	}
	return nil
}

// Reading a manifest takes up to twenty times its size in memory, so those above largeBytes take turns.
const largeBytes = 1 << 20

var largeTurn sync.Mutex

// Parse reads an MPD or a playlist, telling them apart by content.
func Parse(body []byte, source Source) (*Document, error) {
	if len(body) > MaxBytes {
		return nil, fmt.Errorf("it is larger than %d MiB", MaxBytes>>20)
	}
	if source.NewestOnly {
		if doc := parseNewest(body, source); doc != nil {
			return doc, nil
		}
	}
	if len(body) > largeBytes {
		largeTurn.Lock()
		defer largeTurn.Unlock()
	}
	text, err := textfile.Normalize(body)
	if err != nil {
		return nil, err
	}
	text = bytes.TrimSpace(text)
	switch {
	case bytes.Count(text, []byte("#EXTINF")) > maxSegments:
		return nil, errTooLarge
	case bytes.HasPrefix(text, []byte("#EXTM3U")):
		return parseHLS(string(text), source)
	case bytes.HasPrefix(text, []byte("<")):
		return parseDASH(text, source)
	}
	return nil, errors.New("it is neither an MPD nor an HLS playlist")
}

// NamedLike reports whether the URL's path ends as a manifest's does.
func NamedLike(url string) bool {
	path, _, _ := strings.Cut(url, "?")
	extension := path[strings.LastIndexByte(path, '.')+1:]
	return strings.EqualFold(extension, "mpd") || strings.EqualFold(extension, "m3u8") ||
		strings.EqualFold(extension, "m3u")
}

// TypedLike reports whether a Content-Type is a manifest's.
func TypedLike(contentType string) bool {
	contentType = strings.ToLower(contentType)
	return strings.Contains(contentType, "dash+xml") || strings.Contains(contentType, "mpegurl")
}

func (s Source) shared(url string) string {
	if s.Shared == nil {
		return url
	}
	return s.Shared(url)
}
