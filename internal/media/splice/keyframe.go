package splice

import (
	"encoding/binary"

	aom "github.com/bluenviron/mediacommon/v2/pkg/codecs/av1"
)

// A key frame of AV1 or VP9 says all that its decoder needs, so these codecs are only looked at, and never added to.

const (
	sequenceHeaderOBU = 1
	frameHeaderOBU    = 3
	frameOBU          = 6
)

// describeAV1 reads an av1C box.
func describeAV1(configuration []byte) (p picture, err error) {
	if len(configuration) < 4 {
		return p, errConfiguration
	}
	defer func() {
		if recover() != nil { // the library's parser indexes by what the bytes say
			err = errConfiguration
		}
	}()
	format := uint32(configuration[2])
	p = picture{chromaFormat: format & 0x1c, extraLumaBits: 2*(format>>6&1) + 2*(format>>5&1)}
	var header aom.SequenceHeader
	if header.Unmarshal(firstOBU(configuration[4:])) == nil {
		p.noteTransfer(int(header.ColorConfig.TransferCharacteristics))
	}
	return p, nil
}

// firstOBU cuts off the metadata that may follow a sequence header.
func firstOBU(units []byte) []byte {
	if len(units) > 1 {
		if size, n := binary.Uvarint(units[1:]); n > 0 && size < uint64(len(units)-n) {
			return units[:1+n+int(size)]
		}
	}
	return units
}

// describeVP9 reads a vpcC box.
func describeVP9(configuration []byte) (p picture, err error) {
	if len(configuration) < 10 || configuration[0] != 1 {
		return p, errConfiguration
	}
	// Formats 0 and 1 are both 4:2:0.
	p = picture{chromaFormat: max(1, uint32(configuration[6]>>1&7)), extraLumaBits: uint32(configuration[6]>>4) - 8}
	p.noteTransfer(int(configuration[8]))
	return p, nil
}

// startsAfresh reports whether a sample of AV1 or VP9 is a key frame that is shown. All that it reads is clear also
// under encryption.
func (f *fragment) startsAfresh(offset, size int64) (bool, error) {
	const maxUnits = 32
	var head [12]byte
	hasSequenceHeader := false
	for at, units := offset, 0; at < offset+size && units < maxUnits; units++ {
		clear(head[:])
		read := head[:min(int64(len(head)), offset+size-at)]
		if n, err := f.source.ReadAt(read, at); n < len(read) {
			return false, noEOF(err)
		}
		if f.codec == vp9 {
			if head[0]&0x30 == 0x30 { // profile 3 has one more bit
				return head[0]&0xc7 == 0x81, nil
			}
			return head[0]&0xce == 0x82, nil
		}
		headerBytes, payloadBytes := 1+int(head[0]>>2&1), uint64(size)
		if hasSize := head[0]&2 != 0; hasSize {
			var n int
			payloadBytes, n = binary.Uvarint(head[headerBytes:][:8])
			if n <= 0 {
				break
			}
			headerBytes += n
		}
		switch head[0] >> 3 & 0xf {
		case sequenceHeaderOBU:
			hasSequenceHeader = true
		case frameHeaderOBU, frameOBU:
			return hasSequenceHeader && head[headerBytes]&0xf0 == 0x10, nil
		}
		at += int64(headerBytes) + int64(payloadBytes)
	}
	return false, errMalformed
}
