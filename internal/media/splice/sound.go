package splice

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/ac3"
)

// A sound is an audio stream of an MPEG-TS segment.
type sound struct {
	id     int
	format string // all that its decoder is set up for; empty until its first frame has been read
}

// isSound takes a stream's type and descriptors from the program's table.
func isSound(kind uint64, descriptors []byte) bool {
	const private = 0x06
	for f := (fields{rest: descriptors}); kind == private && len(f.rest) >= 2; {
		tag, value := f.uint(1), f.bytes(int(f.uint(1)))
		// DVB's AC-3, E-AC-3, DTS and AAC, or a registered format.
		if slices.Contains([]uint64{0x6a, 0x7a, 0x7b, 0x7c}, tag) ||
			(tag == 0x05 && slices.Contains([]string{"AC-3", "EAC3", "Opus", "AC-4"}, string(value))) {
			return true
		}
	}
	// MPEG-1 and 2, AAC in three wrappings, MPEG-H, AC-3, DTS and E-AC-3.
	return slices.Contains([]uint64{0x03, 0x04, 0x0f, 0x11, 0x1c, 0x2d, 0x81, 0x82, 0x87}, kind)
}

// describe reads the header of a frame, but not its bitrate, which may differ.
func (s *sound) describe(frame []byte) error {
	const headerBytes, maxAC3Version = 8, 10
	var info ac3.BSI
	switch {
	case len(frame) < headerBytes: // the next packet will do
	case frame[0] == 0xff && frame[1]&0xf6 == 0xf0: // ADTS: profile, rate and channels
		s.format = fmt.Sprint("aac", frame[2]&0xfd, frame[3]>>6)
	case frame[0] == 0xff && frame[1]&0xe0 == 0xe0: // version and layer, rate, and whether it is mono
		s.format = fmt.Sprint("mpeg", frame[1]&0x1e, frame[2]&0x0c, frame[3]>>6 == 3)
	case frame[0] == 0x0b && frame[1] == 0x77 && frame[5]>>3 > maxAC3Version: // rate, blocks and channels
		s.format = fmt.Sprint("eac3", frame[4])
	case frame[0] == 0x0b && frame[1] == 0x77 && info.Unmarshal(frame[5:]) == nil:
		s.format = fmt.Sprint("ac3", frame[4]>>6, info.Acmod, info.LfeOn)
	default:
		return errors.New("its audio cannot be compared with that of other renditions")
	}
	return nil
}
