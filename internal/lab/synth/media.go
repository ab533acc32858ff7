// Package synth is an origin of generated DASH titles. Their segments are
// well-formed fragmented MP4 of any size, but hold filler in place of pictures.
package synth

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4/seekablebuffer"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mp4/codecs"
)

const (
	timescale  = 1000
	labelMagic = "synth:"
	// LabelWithinBytes is how much of a segment's start [ReadLabel] needs.
	LabelWithinBytes = 1024
)

// The parameter sets of 320×180 H.264 baseline.
var (
	sps = []byte{
		0x67, 0x42, 0xc0, 0x0c, 0xd9, 0x01, 0x41, 0x9f, 0x9f, 0x01, 0x10, 0, 0, 3, 0, 0x10, 0, 0, 3, 3, 0x20, 0xf1,
		0x42, 0xa4, 0x80,
	}
	pps = []byte{0x68, 0xcb, 0x83, 0xcb, 0x20}
)

// A Label says which segment some bytes are. Segments count from 0.
type Label struct{ Title, Segment, Rung int }

// Path returns where the segment is served.
func (l Label) Path() string { return fmt.Sprintf("/title-%d/%d/%d.m4s", l.Title, l.Rung, l.Segment) }

// InitPath returns where the init segment of its rendition is served.
func (l Label) InitPath() string { return fmt.Sprintf("/title-%d/%d/init.mp4", l.Title, l.Rung) }

// ManifestPath returns where a title's MPD is served.
func ManifestPath(title int) string { return fmt.Sprintf("/title-%d/manifest.mpd", title) }

// ReadLabel finds the label in the start of a segment, whether or not a cache has put parameter sets into it.
func ReadLabel(head []byte) (l Label, ok bool) {
	_, rest, _ := bytes.Cut(head[:min(len(head), LabelWithinBytes)], []byte(labelMagic))
	if len(rest) < 12 {
		return l, false
	}
	return Label{
		int(binary.BigEndian.Uint32(rest)), int(binary.BigEndian.Uint32(rest[4:])),
		int(binary.BigEndian.Uint32(rest[8:])),
	}, true
}

// A Catalogue describes the titles. All have one ladder.
type Catalogue struct {
	LadderKbps []float64
	SegmentSec float64
	Segments   []int // by title
	// SizeBytes, if set, gives a segment's size. Else that is its bitrate times its length.
	SizeBytes func(title, segment, rung int) int64
	// Footage, if set, takes the place of the filler.
	Footage Footage
}

// Footage is real pictures for every rung.
type Footage interface {
	// Attributes returns those of a rung's Representation element, such as its codecs.
	Attributes(rung int) string
	Init(rung int) []byte
	// Segment must hold [Label.Box] near its start.
	Segment(Label) []byte
}

func (l Label) appendTo(data []byte) []byte {
	data = append(data, labelMagic...)
	for _, n := range []int{l.Title, l.Segment, l.Rung} {
		data = binary.BigEndian.AppendUint32(data, uint32(n))
	}
	return data
}

// Box returns the label in a box that players pass over.
func (l Label) Box() []byte {
	box := l.appendTo([]byte("sizefree"))
	binary.BigEndian.PutUint32(box, uint32(len(box)))
	return box
}

// Manifest returns a title's MPD.
func (c *Catalogue) Manifest(title int) []byte {
	var renditions strings.Builder
	for rung, kbps := range c.LadderKbps {
		attributes := ""
		if c.Footage != nil {
			attributes = " " + c.Footage.Attributes(rung)
		}
		fmt.Fprintf(&renditions, "      <Representation id=\"%d\" bandwidth=\"%.0f\"%s/>\n", rung, kbps*1e3, attributes)
	}
	return fmt.Appendf(nil, `<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT%.3fS" minBufferTime="PT2S" `+
		`profiles="urn:mpeg:dash:profile:isoff-live:2011">
  <Period>
    <AdaptationSet mimeType="video/mp4" codecs="avc1.42c00c" segmentAlignment="true" startWithSAP="1">
      <SegmentTemplate timescale="%d" duration="%d" startNumber="0" initialization="$RepresentationID$/init.mp4" `+
		`media="$RepresentationID$/$Number$.m4s"/>
%s    </AdaptationSet>
  </Period>
</MPD>
`, float64(c.Segments[title])*float64(c.segmentTicks())/timescale, timescale, c.segmentTicks(), renditions.String())
}

func (c *Catalogue) segmentTicks() uint32 { return uint32(math.Round(c.SegmentSec * timescale)) }

// Init returns the init segment of every rendition.
func Init() []byte {
	var out seekablebuffer.Buffer
	init := fmp4.Init{Tracks: []*fmp4.InitTrack{{ID: 1, TimeScale: timescale, Codec: &codecs.H264{SPS: sps, PPS: pps}}}}
	_ = init.Marshal(&out) // to memory, from constants
	return out.Bytes()
}

// Segment returns a segment, the same bytes each time.
func (c *Catalogue) Segment(l Label) []byte {
	if c.Footage != nil {
		return c.Footage.Segment(l)
	}
	const boxBytes, minPayloadBytes, keyFrame = 108, 64, 0x65
	sizeBytes := int64(c.LadderKbps[l.Rung] * 1e3 / 8 * c.SegmentSec)
	if c.SizeBytes != nil {
		sizeBytes = c.SizeBytes(l.Title, l.Segment, l.Rung)
	}
	payload := make([]byte, max(sizeBytes-boxBytes, minPayloadBytes))
	head := append(binary.BigEndian.AppendUint32(payload[:0], uint32(len(payload)-4)), keyFrame)
	head = l.appendTo(head)
	filler := rand.NewPCG(uint64(l.Title)<<32|uint64(l.Segment), uint64(l.Rung))
	for rest := payload[len(head):]; len(rest) >= 8; rest = rest[8:] {
		binary.LittleEndian.PutUint64(rest, filler.Uint64())
	}
	var out seekablebuffer.Buffer
	out.Grow(len(payload) + 2*boxBytes)
	part := fmp4.Part{SequenceNumber: uint32(l.Segment + 1), Tracks: []*fmp4.PartTrack{{
		ID:       1,
		BaseTime: uint64(l.Segment) * uint64(c.segmentTicks()),
		Samples:  []*fmp4.Sample{{Duration: c.segmentTicks(), Payload: payload}},
	}}}
	_ = part.Marshal(&out) // to memory
	return out.Bytes()
}
