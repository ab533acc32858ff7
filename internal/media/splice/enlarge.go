package splice

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// sizeInEntry is where a visual sample description has its width and height.
const sizeInEntry = 24

// Enlarged returns an init segment that declares a larger picture, or nil if that is needless or not safe. Its
// parameter sets stay, so its own segments play as before. Chromium on Android sizes the decoder by that declaration,
// and so makes room for a larger substitute.
func Enlarged(init []byte, width, height int) []byte {
	in, err := ParseInit(init)
	if err != nil || in.otherTracks != "" || slices.Contains(in.entries, true) || in.picture.pixelShape != 0 {
		return nil
	}
	init = bytes.Clone(init)
	header := find(init, "moov", "trak", "tkhd")
	// past its own fields and the entry's header
	coded := find(init, "moov", "trak", "mdia", "minf", "stbl", "stsd")[16:]
	if len(coded) < sizeInEntry+4 {
		return nil
	}
	coded, shown := coded[sizeInEntry:], header[len(header)-8:]
	oldWidth := int(binary.BigEndian.Uint16(coded))
	oldHeight := int(binary.BigEndian.Uint16(coded[2:]))
	var stretch picture
	stretch.notePixels(float64(width*oldHeight), float64(height*oldWidth))
	if width <= oldWidth || height <= oldHeight || stretch.pixelShape != 0 {
		return nil
	}
	for i, pixels := range []int{width, height} {
		binary.BigEndian.PutUint16(coded[2*i:], uint16(pixels))
		binary.BigEndian.PutUint32(shown[4*i:], uint32(pixels)<<16)
	}
	return init
}
