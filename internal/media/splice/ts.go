package splice

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

const (
	packetBytes = 188
	// The tables and the start of the first picture must lie within this many packets.
	maxProbedPackets = 1024
)

var errNotTS = errors.New("its segments are neither MPEG-TS nor fragmented MP4 with an init segment")

// A Transport is what the start of an MPEG-TS segment says. Such a segment
// carries its own parameter sets, so it is served as it is.
type Transport struct {
	// StartSec is when its first picture is shown, on the media's own clock.
	StartSec float64

	streams string // types and packet ids
	picture picture
}

// Conflict says why two renditions cannot stand in for each other, or is empty.
func (t *Transport) Conflict(other *Transport) string {
	switch {
	case t.streams != other.streams:
		return "different codecs or packet ids"
	case t.picture != other.picture:
		return t.picture.conflict(other.picture)
	}
	return ""
}

type tsProbe struct {
	Transport
	tableID, videoID int // packet ids; -1 until known
	codec            codec
	stream           []byte // of the first video access unit
	hasTime          bool
}

// ProbeTS reads a segment up to its first picture. Its error says why the segment cannot be a substitute.
func ProbeTS(r io.ReaderAt) (*Transport, error) {
	const packetsPerRead = 4
	p := &tsProbe{tableID: -1, videoID: -1}
	buffer := make([]byte, packetsPerRead*packetBytes)
	for offset := int64(0); offset < maxProbedPackets*packetBytes; offset += int64(len(buffer)) {
		n, readErr := r.ReadAt(buffer, offset)
		for rest := buffer[:n]; len(rest) >= packetBytes; rest = rest[packetBytes:] {
			if err := p.packet(rest[:packetBytes]); err != nil {
				return nil, err
			}
		}
		if done, err := p.firstPicture(); done {
			return new(p.Transport), err // a copy, which does not hold the probe in memory
		}
		if errors.Is(readErr, io.EOF) {
			break
		} else if readErr != nil {
			return nil, readErr
		}
	}
	if p.streams == "" {
		return nil, errNotTS
	}
	return nil, errors.New("no H.264 or H.265 picture at the start of its segments")
}

func (p *tsProbe) packet(packet []byte) error {
	if packet[0] != 0x47 {
		return errNotTS
	}
	if packet[3]&0xc0 != 0 {
		return errors.New("encrypted")
	}
	id, starts := int(packet[1]&0x1f)<<8|int(packet[2]), packet[1]&0x40 != 0
	f := fields{rest: packet[4:]}
	if packet[3]&0x20 != 0 {
		f.bytes(int(f.uint(1)))
	}
	switch {
	case id == 0 && starts:
		for section := tableSection(f); len(section.rest) >= 4 && p.tableID < 0; {
			if program, tableID := section.uint(2), section.uint(2); program != 0 {
				p.tableID = int(tableID & 0x1fff)
			}
		}
	case id == p.tableID && starts && p.streams == "":
		p.readProgram(tableSection(f))
	case id == p.videoID:
		if !p.hasTime {
			header := f.bytes(9)
			if !starts || !bytes.HasPrefix(header, []byte{0, 0, 1}) || header[7]&0x80 == 0 {
				return ErrOpenStart
			}
			stamp := (&fields{rest: f.bytes(int(header[8]))}).uint(5)
			ticks := stamp>>33&7<<30 | stamp>>17&0x7fff<<15 | stamp>>1&0x7fff
			p.StartSec, p.hasTime = float64(ticks)/90e3, true
		}
		p.stream = append(p.stream, f.rest...)
	}
	return nil
}

// tableSection returns a section's body, without its header and checksum.
func tableSection(f fields) fields {
	f.bytes(int(f.uint(1)) + 1)
	length := int(f.uint(2) & 0xfff)
	f.bytes(5)
	return fields{rest: f.bytes(max(0, length-9))}
}

func (p *tsProbe) readProgram(f fields) {
	p.streams = fmt.Sprint(p.tableID, ":")
	f.bytes(2)
	f.bytes(int(f.uint(2) & 0xfff))
	for len(f.rest) >= 5 {
		kind, id := f.uint(1), int(f.uint(2)&0x1fff)
		f.bytes(int(f.uint(2) & 0xfff))
		p.streams += fmt.Sprintf("%x@%d,", kind, id)
		if c := map[uint64]codec{0x1b: h264, 0x24: h265}[kind]; c != 0 && p.videoID < 0 {
			p.codec, p.videoID = c, id
		}
	}
}

func (p *tsProbe) firstPicture() (done bool, err error) {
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
