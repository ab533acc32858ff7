package splice

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// MaxInitBytes limits an init segment.
const MaxInitBytes = 1 << 20

// An Init is what an init segment says of its video track.
type Init struct {
	codec           codec
	parameterSets   []byte // as NAL units of a sample
	nalLengthBytes  int
	trackID         uint32
	timescale       uint32
	defaultDuration uint32
	defaultSize     uint32
	defaultFlags    uint32
	picture         picture
	matrix          string // the rotation
	editList        string
	otherTracks     string
}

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
	matrix := header.bytes(36)
	media, _, timeBytes := fullBox(find(trak, "mdia", "mdhd"))
	media.bytes(2 * timeBytes)
	timescale := uint32(media.uint(4))
	handler, _, _ := fullBox(find(trak, "mdia", "hdlr"))
	handler.bytes(4)
	isVideo := string(handler.bytes(4)) == "vide"
	descriptions, _, _ := fullBox(find(trak, "mdia", "minf", "stbl", "stsd"))
	count := descriptions.uint(4)
	var entry box
	for entry = range boxes(descriptions.rest) {
		if entry.kind == "encv" || entry.kind == "enca" {
			return errors.New("encrypted")
		}
	}
	if header.short || timescale == 0 || count != 1 || entry.kind == "" {
		return errors.New("its init segment is malformed, or has several sample descriptions")
	}
	defaults := trackDefaults(mvex, id)
	if !isVideo {
		in.otherTracks += fmt.Sprintf("%d %d %x %s %s;", id, timescale, defaults, editList(trak), describeOther(entry))
		return nil
	}
	if in.codec != 0 {
		return errors.New("several video tracks")
	}
	in.trackID, in.timescale, in.editList, in.matrix = id, timescale, editList(trak), string(matrix)
	in.defaultDuration, in.defaultSize, in.defaultFlags = defaults[0], defaults[1], defaults[2]
	return in.readSampleEntry(entry)
}

// trackDefaults returns the default duration, size and flags of a sample.
func trackDefaults(mvex []byte, id uint32) (defaults [3]uint32) {
	for b := range boxes(mvex) {
		if f, _, _ := fullBox(b.payload); b.kind == "trex" && uint32(f.uint(4)) == id {
			f.bytes(4)
			for i := range defaults {
				defaults[i] = uint32(f.uint(4))
			}
		}
	}
	return defaults
}

// editList returns the edits that shift the track in time.
func editList(trak []byte) (edits string) {
	const maxEdits = 8
	f, _, timeBytes := fullBox(find(trak, "edts", "elst"))
	for range min(f.uint(4), maxEdits) {
		duration, mediaTime := f.uint(timeBytes), f.uint(timeBytes)
		f.bytes(4)
		if empty := mediaTime == math.MaxUint32 || mediaTime == math.MaxUint64; empty {
			edits += fmt.Sprintf("wait %d,", duration)
		} else if mediaTime != 0 {
			edits += fmt.Sprintf("skip %d,", mediaTime)
		}
	}
	return edits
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

func (in *Init) readSampleEntry(entry box) error {
	const visualEntryBytes = 78
	children := entry.payload[min(visualEntryBytes, len(entry.payload)):]
	var units [][]byte
	var f fields
	readUnits := func(count uint64) {
		for ; count > 0 && !f.short; count-- {
			units = append(units, f.bytes(int(f.uint(2))))
		}
	}
	switch entry.kind {
	case "avc1", "avc3":
		in.codec, f = h264, fields{rest: find(children, "avcC")}
		f.bytes(4)
		in.nalLengthBytes = int(f.uint(1)&3) + 1
		readUnits(f.uint(1) & 0x1f)
		readUnits(f.uint(1))
	case "hvc1", "hev1":
		in.codec, f = h265, fields{rest: find(children, "hvcC")}
		f.bytes(21)
		in.nalLengthBytes = int(f.uint(1)&3) + 1
		for range f.uint(1) {
			f.bytes(1)
			readUnits(f.uint(2))
		}
	default:
		return fmt.Errorf("codec %q is neither H.264 nor H.265", entry.kind)
	}
	if find(children, "dvcC") != nil || find(children, "dvvC") != nil {
		return errors.New("it carries Dolby Vision")
	}
	if f.short {
		return errors.New("its decoder configuration is malformed")
	}
	if err := in.takeParameterSets(units); err != nil {
		return err
	}
	if colour := find(children, "colr"); len(colour) >= 8 && bytes.HasPrefix(colour, []byte("ncl")) {
		in.picture.noteTransfer(int(binary.BigEndian.Uint16(colour[6:])))
	}
	return nil
}

func (in *Init) takeParameterSets(units [][]byte) error {
	hasSPS := false
	for _, unit := range units {
		if len(unit) == 0 || len(unit)>>(8*in.nalLengthBytes) != 0 {
			return errors.New("its decoder configuration is malformed")
		}
		kind := in.codec.classify(unit[0])
		if kind == sequenceSet {
			var err error
			if in.picture, err = in.codec.describe(unit); err != nil {
				return err
			}
			hasSPS = true
		}
		if kind == sequenceSet || kind == otherSet {
			length := binary.BigEndian.AppendUint32(nil, uint32(len(unit)))
			in.parameterSets = append(append(in.parameterSets, length[4-in.nalLengthBytes:]...), unit...)
		}
	}
	if !hasSPS {
		return errors.New("its init segment has no parameter sets to compare")
	}
	return nil
}

// IsPlainH264 reports whether the video is progressive 8-bit 4:2:0 H.264 with 4-byte lengths, alone in its file.
func (in *Init) IsPlainH264() bool {
	return in != nil && in.codec == h264 && in.nalLengthBytes == 4 && in.picture == picture{chromaFormat: 1} && in.otherTracks == ""
}

// Conflict says why one rendition's segments cannot be played behind the other's init segment, or is empty.
func (in *Init) Conflict(other *Init) string {
	switch {
	case in.codec != other.codec || in.nalLengthBytes != other.nalLengthBytes:
		return "different codecs"
	case in.picture != other.picture:
		return in.picture.conflict(other.picture)
	case in.timescale != other.timescale:
		return "different timescales"
	case in.trackID != other.trackID:
		return "different track ids"
	case in.editList != other.editList:
		return "different timing offsets"
	case in.defaultDuration != other.defaultDuration || in.defaultSize != other.defaultSize || in.defaultFlags != other.defaultFlags:
		return "different sample defaults"
	case in.matrix != other.matrix:
		return "different rotations"
	case in.otherTracks != other.otherTracks:
		return "different audio in the same file"
	}
	return ""
}
