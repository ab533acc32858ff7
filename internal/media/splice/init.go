package splice

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
)

// MaxInitBytes limits an init segment.
const MaxInitBytes = 1 << 20

// An Init is what an init segment says of its video track.
type Init struct {
	decoding
	framing
	protection  protection
	entries     []bool // by sample description: whether it is encrypted
	matrix      string // the rotation
	edits       string // all but the one in framing
	otherTracks string

	player *Init // see Behind
}

// framing is what a fragment's numbers mean, and may differ between renditions.
type framing struct {
	trackID, timescale                         uint32
	defaultDuration, defaultSize, defaultFlags uint32
	defaultEntry                               uint32
	skipTicks                                  int64 // the edit list's, which hides the reordering delay
}

// Behind returns in as it must be for its segments to be played behind another init segment, with which it has no
// [Init.Conflict].
func (in *Init) Behind(player *Init) *Init {
	if in == nil || (in.framing == player.framing && in.protection == player.protection) {
		return in
	}
	adapted := *in
	adapted.player = player
	return &adapted
}

// HasParameterSets reports false if its key frames need nothing from the init segment.
func (in *Init) HasParameterSets() bool { return len(in.parameterSets) > 0 }

// ParseInit reads an init segment. Its error says why the rendition cannot take part in virtual hits.
func ParseInit(data []byte) (*Init, error) {
	moov := find(data, "moov")
	if len(data) > MaxInitBytes || find(moov, "mvex") == nil {
		return nil, errors.New("its init segment is not fragmented MP4")
	}
	in := &Init{}
	for trak := range boxes(moov) {
		if trak.kind != "trak" {
			continue
		}
		if err := in.readTrack(trak.payload, find(moov, "mvex")); err != nil {
			return nil, err
		}
	}
	if in.codec == 0 {
		return nil, errors.New("not video")
	}
	return in, nil
}

func (in *Init) readTrack(trak, mvex []byte) error {
	header, _, timeBytes := fullBox(find(trak, "tkhd"))
	header.bytes(2 * timeBytes)
	id := uint32(header.uint(4))
	header.bytes(4 + timeBytes + 16)
	matrix, shown := header.bytes(36), fields{rest: header.rest}
	media, _, timeBytes := fullBox(find(trak, "mdia", "mdhd"))
	media.bytes(2 * timeBytes)
	timescale := uint32(media.uint(4))
	handler, _, _ := fullBox(find(trak, "mdia", "hdlr"))
	handler.bytes(4)
	isVideo := string(handler.bytes(4)) == "vide"
	descriptions, _, _ := fullBox(find(trak, "mdia", "minf", "stbl", "stsd"))
	count := descriptions.uint(4)
	entries := slices.Collect(boxes(descriptions.rest))
	if header.short || timescale == 0 || len(entries) == 0 || count != uint64(len(entries)) {
		return errors.New("its init segment is malformed")
	}
	own := trackDefaults(mvex, id)
	edits, skipTicks := editList(trak)
	own.timescale, own.skipTicks = timescale, skipTicks
	if !isVideo {
		in.otherTracks += fmt.Sprint(own, edits)
		for _, entry := range entries {
			in.otherTracks += describeOther(entry)
		}
		return nil
	}
	if in.codec != 0 {
		return errors.New("several video tracks")
	}
	if hasKeyGroups(find(trak, "mdia", "minf", "stbl")) {
		return errKeyRotation
	}
	in.framing = own
	in.edits = edits
	in.matrix = string(matrix)
	err := in.readEntries(entries)
	coded := entries[0].payload
	// players then go by the size that the track is shown at
	if in.picture.pixelShape == 0 && len(coded) >= sizeInEntry+4 {
		in.picture.notePixels(float64(shown.uint(4))*float64(binary.BigEndian.Uint16(coded[sizeInEntry+2:])),
			float64(shown.uint(4))*float64(binary.BigEndian.Uint16(coded[sizeInEntry:])))
	}
	return err
}

// readEntries allows a second description only for a clear lead, where the two differ in nothing but encryption.
func (in *Init) readEntries(entries []box) error {
	const visualEntryBytes = 78
	for i, entry := range entries {
		kind, children, encrypted := entry.kind, entry.payload[min(visualEntryBytes, len(entry.payload)):],
			entry.kind == "encv"
		var err error
		if encrypted {
			if in.protection, kind, err = readProtection(find(children, "sinf")); err != nil {
				return err
			}
		}
		described, err := readDecoding(kind, children)
		if err != nil {
			return err
		}
		if i > 0 && (slices.Contains(in.entries, encrypted) || described.setUp != in.setUp ||
			!bytes.Equal(described.parameterSets, in.parameterSets)) {
			return errors.New("its init segment has several sample descriptions")
		}
		in.decoding, in.entries = described, append(in.entries, encrypted)
	}
	return nil
}

func trackDefaults(mvex []byte, id uint32) framing {
	found := framing{trackID: id}
	for b := range boxes(mvex) {
		if f, _, _ := fullBox(b.payload); b.kind == "trex" && uint32(f.uint(4)) == id {
			for _, field := range []*uint32{
				&found.defaultEntry, &found.defaultDuration, &found.defaultSize, &found.defaultFlags,
			} {
				*field = uint32(f.uint(4))
			}
		}
	}
	return found
}

// editList returns how much of the track's start is skipped, and all other edits that shift it in time.
func editList(trak []byte) (others string, skipTicks int64) {
	const maxEdits = 8
	f, _, timeBytes := fullBox(find(trak, "edts", "elst"))
	for i := range min(f.uint(4), maxEdits) {
		duration, mediaTime := f.uint(timeBytes), f.uint(timeBytes)
		f.bytes(4)
		switch {
		case mediaTime == math.MaxUint32 || mediaTime == math.MaxUint64:
			others += fmt.Sprintf("wait %d,", duration)
		case i == 0 && mediaTime <= math.MaxInt32:
			skipTicks = int64(mediaTime)
		case mediaTime != 0:
			others += fmt.Sprintf("skip %d,", mediaTime)
		}
	}
	return others, skipTicks
}

// describeOther returns an audio or text track's configuration, without the bitrates that may differ.
func describeOther(entry box) string {
	const audioEntryBytes = 28
	if entry.kind != "mp4a" || len(entry.payload) < audioEntryBytes {
		return fmt.Sprintf("%x", entry.whole)
	}
	f, _, _ := fullBox(find(entry.payload[audioEntryBytes:], "esds"))
	description := fmt.Sprintf("%x", entry.payload[:audioEntryBytes])
	for len(f.rest) > 0 {
		tag, length := f.uint(1), 0
		for more, i := true, 0; more && i < 4; i++ {
			b := int(f.uint(1))
			length, more = length<<7|b&0x7f, b&0x80 != 0
		}
		switch tag {
		case 3: // ES_Descriptor, which holds the next
			f.bytes(3)
		case 4: // DecoderConfigDescriptor: the object type, then sizes and bitrates
			description += fmt.Sprintf(" %x", f.bytes(1))
			f.bytes(12)
		default:
			description += fmt.Sprintf(" %x", f.bytes(length))
		}
	}
	return description
}

// IsPlainH264 reports whether the video is clear, progressive 8-bit 4:2:0 H.264 with 4-byte lengths, alone in its file.
func (in *Init) IsPlainH264() bool {
	return in != nil && in.setUp == setUp{h264, 4, picture{chromaFormat: 1}} && in.otherTracks == "" &&
		in.protection == protection{} && in.player == nil && in.HasParameterSets()
}

// Conflict says why one rendition's segments cannot be played behind the other's init segment, or is empty.
func (in *Init) Conflict(other *Init) string {
	switch {
	case in.codec != other.codec || in.nalLengthBytes != other.nalLengthBytes:
		return "different codecs"
	case in.picture != other.picture:
		return in.picture.conflict(other.picture)
	case in.protection.keyID != other.protection.keyID:
		return "different keys"
	case in.protection.scheme != other.protection.scheme || !slices.Equal(in.entries, other.entries) ||
		in.defaultEntry != other.defaultEntry:
		return "different kinds of encryption"
	case in.matrix != other.matrix:
		return "different rotations"
	case in.otherTracks != other.otherTracks:
		return "different audio in the same file"
	case in.edits != other.edits,
		in.framing != other.framing && (in.otherTracks != "" || !in.skipsLittle() || !other.skipsLittle()):
		return "different timing offsets" // muxed audio is cut where the video is, so it would be lost or doubled
	}
	return ""
}

// skipsLittle reports whether the edit list can be for a reordering delay, and cuts off no picture.
func (f *framing) skipsLittle() bool { return f.skipTicks < int64(f.timescale) }
