package splice

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
)

var errConfiguration = errors.New("its decoder configuration is malformed")

// decoding is what a sample description tells a decoder.
type decoding struct {
	setUp
	parameterSets []byte // as NAL units of a sample
}

// A setUp is the part of that which a key frame cannot change.
type setUp struct {
	codec          codec
	nalLengthBytes int
	picture        picture
}

// readDecoding takes the kind of a sample description, and the boxes in it.
func readDecoding(kind string, children []byte) (d decoding, err error) {
	switch kind {
	case "avc1", "avc3":
		err = d.readNAL(h264, find(children, "avcC"))
	case "hvc1", "hev1":
		err = d.readNAL(h265, find(children, "hvcC"))
	case "av01":
		d.codec = av1
		d.picture, err = describeAV1(find(children, "av1C"))
	case "vp09":
		d.codec = vp9
		d.picture, err = describeVP9(find(children, "vpcC"))
	default:
		err = fmt.Errorf("codec %q is not H.264, H.265, AV1 or VP9", kind)
	}
	if find(children, "dvcC") != nil || find(children, "dvvC") != nil {
		err = errors.New("it carries Dolby Vision")
	}
	if colour := find(children, "colr"); len(colour) >= 8 && bytes.HasPrefix(colour, []byte("ncl")) {
		d.picture.noteTransfer(int(binary.BigEndian.Uint16(colour[6:])))
	}
	if pixels := find(children, "pasp"); len(pixels) >= 8 {
		d.picture.notePixels(float64(binary.BigEndian.Uint32(pixels)), float64(binary.BigEndian.Uint32(pixels[4:])))
	}
	if err == nil && d.setsInBand() && kind != "avc3" && kind != "hev1" {
		err = errors.New("its init segment has no parameter sets to compare")
	}
	return d, err
}

// setsInBand reports whether only the key frames have the parameter sets. Each is then held against the picture that
// the init segment implies.
func (d *decoding) setsInBand() bool {
	return (d.codec == h264 || d.codec == h265) && len(d.parameterSets) == 0
}

func (d *decoding) readNAL(c codec, configuration []byte) error {
	var units [][]byte
	f := fields{rest: configuration}
	readUnits := func(count uint64) {
		for ; count > 0 && !f.short; count-- {
			units = append(units, f.bytes(int(f.uint(2))))
		}
	}
	d.codec, d.picture = c, picture{chromaFormat: 1}
	if c == h264 {
		f.bytes(4)
		d.nalLengthBytes = int(f.uint(1)&3) + 1
		readUnits(f.uint(1) & 0x1f)
		readUnits(f.uint(1))
	} else {
		f.bytes(16)
		d.picture = picture{
			chromaFormat:    uint32(f.uint(1) & 3),
			extraLumaBits:   uint32(f.uint(1) & 7),
			extraChromaBits: uint32(f.uint(1) & 7),
		}
		f.bytes(2)
		d.nalLengthBytes = int(f.uint(1)&3) + 1
		for range f.uint(1) {
			f.bytes(1)
			readUnits(f.uint(2))
		}
	}
	if f.short {
		return errConfiguration
	}
	return d.takeParameterSets(units)
}

func (d *decoding) takeParameterSets(units [][]byte) error {
	hasSPS := false
	for _, unit := range units {
		if len(unit) == 0 || len(unit)>>(8*d.nalLengthBytes) != 0 {
			return errConfiguration
		}
		kind := d.codec.classify(unit[0])
		if kind == sequenceSet {
			var err error
			if d.picture, err = d.codec.describe(unit); err != nil {
				return err
			}
			hasSPS = true
		}
		if kind == sequenceSet || kind == otherSet {
			length := binary.BigEndian.AppendUint32(nil, uint32(len(unit)))
			d.parameterSets = append(append(d.parameterSets, length[4-d.nalLengthBytes:]...), unit...)
		}
	}
	if !hasSPS {
		d.parameterSets = nil
	}
	return nil
}
