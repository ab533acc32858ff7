package splice

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	packetBytes = 188
	// The tables and the start of the first picture must lie within maxLeadPackets,
	// and the second picture and the start of each audio stream within maxDeepPackets.
	maxLeadPackets, maxDeepPackets = 1024, 20_000
)

var errNotTS = errors.New("its segments are neither MPEG-TS nor fragmented MP4 with an init segment")

// A Transport is what the start of an MPEG-TS segment says. Such a segment
// carries its own parameter sets, so it is served as it is.
type Transport struct {
	// StartSec is when its first picture is shown, on the media's own clock.
	StartSec float64
	// Deep says that its frame rate and audio are known too.
	Deep bool

	streams    string // types and packet ids
	picture    picture
	delayTicks int64 // from decoding the first picture to showing it
	frameTicks int64
	audio      string
}

// Conflict says why two renditions cannot stand in for each other, or is empty.
// A packager cuts the audio where it cuts the video, so with another delay or frame rate, audio is lost or doubled at
// each join.
func (t *Transport) Conflict(other *Transport) string {
	const roundingTicks = 90 // some packagers keep times in milliseconds
	differ := func(a, b int64) bool { return max(a-b, b-a) > roundingTicks }
	switch {
	case t.streams != other.streams:
		return "different codecs or packet ids"
	case t.picture != other.picture:
		return t.picture.conflict(other.picture)
	case differ(t.delayTicks, other.delayTicks):
		return "different reordering delays"
	case !t.Deep || !other.Deep:
	case differ(t.frameTicks, other.frameTicks):
		return "different frame rates"
	case t.audio != other.audio:
		return "different audio in the same file"
	}
	return ""
}

type tsReader struct {
	Transport
	tableID, videoID int // packet ids; -1 until known
	codec            codec
	stream           []byte // of the first video access unit, until its picture is found
	hasPicture       bool
	decodeTicks      []int64 // of the first two pictures
	sounds           []sound
}

// ReadTS reads a segment up to its first picture or, if deep is set, up to its second and its audio.
// Its error says why the segment cannot be a substitute.
func ReadTS(r io.ReaderAt, deep bool) (*Transport, error) {
	p := &tsReader{tableID: -1, videoID: -1}
	buffer := make([]byte, 64*packetBytes)
	for offset := int64(0); offset < maxLeadPackets*packetBytes ||
		(p.hasPicture && offset < maxDeepPackets*packetBytes); {
		chunk := buffer
		if !p.hasPicture {
			chunk = buffer[:4*packetBytes] // no more is waited for than is needed
		}
		n, readErr := r.ReadAt(chunk, offset)
		offset += int64(n)
		ended := errors.Is(readErr, io.EOF)
		if readErr != nil && !ended {
			return nil, readErr
		}
		if err := p.packets(chunk[:n]); err != nil {
			return nil, err
		}
		heard := !slices.ContainsFunc(p.sounds, func(s sound) bool { return s.format == "" })
		if p.hasPicture && (!deep || ended || (heard && len(p.decodeTicks) == 2)) {
			return p.result(deep), nil
		}
		if ended {
			break
		}
	}
	switch {
	case p.streams == "":
		return nil, errNotTS
	case p.hasPicture:
		return nil, errors.New("its audio or its second picture starts too late to be compared")
	}
	return nil, errors.New("no H.264 or H.265 picture at the start of its segments")
}

// result is a copy, which does not hold the reader in memory.
func (p *tsReader) result(deep bool) *Transport {
	t := new(p.Transport)
	t.Deep, t.audio = deep, fmt.Sprint(p.sounds)
	if len(p.decodeTicks) == 2 {
		t.frameTicks = (p.decodeTicks[1] - p.decodeTicks[0]) & stampMask
	}
	return t
}

func (p *tsReader) packets(data []byte) (err error) {
	for ; len(data) >= packetBytes && err == nil; data = data[packetBytes:] {
		err = p.packet(data[:packetBytes])
	}
	if err == nil && !p.hasPicture {
		p.hasPicture, err = p.firstPicture()
	}
	return err
}

func (p *tsReader) packet(packet []byte) error {
	if packet[0] != 0x47 {
		return errNotTS
	}
	if packet[3]&0xc0 != 0 {
		return errors.New("encrypted")
	}
	id := int(packet[1]&0x1f)<<8 | int(packet[2])
	starts := packet[1]&0x40 != 0
	f := fields{rest: packet[4:]}
	if packet[3]&0x20 != 0 {
		f.bytes(int(f.uint(1)))
	}
	switch {
	case id == 0 && starts:
		for section := tableSection(f); len(section.rest) >= 4 && p.tableID < 0; {
			program, tableID := section.uint(2), section.uint(2)
			if program != 0 {
				p.tableID = int(tableID & 0x1fff)
			}
		}
	case id == p.tableID && starts && p.streams == "":
		p.readProgram(tableSection(f))
	case id == p.videoID:
		return p.video(f, starts)
	case starts:
		if i := slices.IndexFunc(p.sounds, func(s sound) bool { return s.id == id && s.format == "" }); i >= 0 {
			readPES(&f)
			return p.sounds[i].describe(f.rest)
		}
	}
	return nil
}

func (p *tsReader) video(f fields, starts bool) error {
	showTicks := int64(0)
	decodeTicks := int64(0)
	timed := false
	if starts {
		showTicks, decodeTicks, timed = readPES(&f)
	}
	if len(p.decodeTicks) == 0 {
		if !timed {
			return ErrOpenStart
		}
		p.StartSec = float64(showTicks) / 90e3
		p.delayTicks = (showTicks - decodeTicks) & stampMask
	}
	if timed && len(p.decodeTicks) < 2 && !slices.Contains(p.decodeTicks, decodeTicks) {
		p.decodeTicks = append(p.decodeTicks, decodeTicks)
	}
	if !p.hasPicture {
		p.stream = append(p.stream, f.rest...)
	}
	return nil
}

// Times have 33 bits, and wrap around.
const stampMask = 1<<33 - 1

// readPES reads the header of a packetised elementary stream's packet.
func readPES(f *fields) (showTicks, decodeTicks int64, timed bool) {
	header := f.bytes(9)
	if len(header) < 9 || !bytes.HasPrefix(header, []byte{0, 0, 1}) {
		return 0, 0, false
	}
	stamps := fields{rest: f.bytes(int(header[8]))}
	next := func() int64 {
		stamp := stamps.uint(5)
		return int64(stamp>>33&7<<30 | stamp>>17&0x7fff<<15 | stamp>>1&0x7fff)
	}
	showTicks = next()
	decodeTicks = showTicks
	if header[7]&0x40 != 0 {
		decodeTicks = next()
	}
	return showTicks, decodeTicks, header[7]&0x80 != 0
}

// tableSection returns a section's body, without its header and checksum.
func tableSection(f fields) fields {
	f.bytes(int(f.uint(1)) + 1)
	length := int(f.uint(2) & 0xfff)
	f.bytes(5)
	return fields{rest: f.bytes(max(0, length-9))}
}

func (p *tsReader) readProgram(f fields) {
	p.streams = fmt.Sprint(p.tableID, ":")
	f.bytes(2)
	f.bytes(int(f.uint(2) & 0xfff))
	for len(f.rest) >= 5 {
		kind, id := f.uint(1), int(f.uint(2)&0x1fff)
		if isSound(kind, f.bytes(int(f.uint(2)&0xfff))) {
			p.sounds = append(p.sounds, sound{id: id})
		}
		p.streams += fmt.Sprintf("%x@%d,", kind, id)
		if c := map[uint64]codec{0x1b: h264, 0x24: h265}[kind]; c != 0 && p.videoID < 0 {
			p.codec, p.videoID = c, id
		}
	}
}

func (p *tsReader) firstPicture() (done bool, err error) {
	if len(p.stream) == 0 {
		return false, nil
	}
	units := bytes.Split(p.stream, []byte{0, 0, 1})
	var sps []byte
	for _, unit := range units[1:] {
		if len(unit) == 0 {
			continue
		}
		switch kind := p.codec.classify(unit[0]); {
		case kind == sequenceSet:
			sps = bytes.TrimRight(unit, "\x00")
		case kind == otherPicture, kind == closedPicture && sps == nil:
			return true, ErrOpenStart
		case kind == closedPicture:
			p.picture, err = p.codec.describe(sps)
			return true, err
		}
	}
	return false, nil
}
