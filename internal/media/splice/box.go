// Package splice makes a video segment decodable behind another rendition's
// init segment: it puts the segment's own parameter sets in front of its key frames,
// moves it to that rendition's clock, and corrects what describes its encryption. It needs no key.
// It also reads from init segments and MPEG-TS what decides whether two
// renditions can stand in for each other.
//
// It edits boxes in place and never reads a sample beyond its first bytes, so a
// segment can be sent while it arrives.
package splice

import (
	"encoding/binary"
	"errors"
	"iter"
)

var errMalformed = errors.New("malformed MP4")

// A box is an ISO BMFF box that lies whole in memory.
type box struct {
	kind    string
	whole   []byte
	payload []byte
}

// boxes yields the boxes in data, and stops at the first that does not fit.
func boxes(data []byte) iter.Seq[box] {
	return func(yield func(box) bool) {
		for len(data) >= 8 {
			size := int(binary.BigEndian.Uint32(data))
			if size < 8 || size > len(data) || !yield(box{string(data[4:8]), data[:size], data[8:size]}) {
				return
			}
			data = data[size:]
		}
	}
}

// find returns the payload of the first box at that path, or nil.
func find(data []byte, path ...string) []byte {
	for b := range boxes(data) {
		if b.kind == path[0] {
			if len(path) == 1 {
				return b.payload
			}
			return find(b.payload, path[1:]...)
		}
	}
	return nil
}

// fields reads big-endian values. Past the end it gives zeros and sets short.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) bytes(n int) []byte {
	if n > len(f.rest) {
		f.rest, f.short = nil, true
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) uint(sizeBytes int) (value uint64) {
	for _, b := range f.bytes(sizeBytes) {
		value = value<<8 | uint64(b)
	}
	return value
}

// optional reads four bytes if the field is present.
func (f *fields) optional(present bool, fallback uint32) uint32 {
	if present {
		return uint32(f.uint(4))
	}
	return fallback
}

// fullBox begins to read a box with a version and flags. timeBytes is the size of its times.
func fullBox(payload []byte) (f fields, flags uint32, timeBytes int) {
	f, timeBytes = fields{rest: payload}, 4
	if f.uint(1) == 1 {
		timeBytes = 8
	}
	flags = uint32(f.uint(3))
	return f, flags, timeBytes
}

func addTo(field []byte, delta int64) {
	binary.BigEndian.PutUint32(field, binary.BigEndian.Uint32(field)+uint32(delta))
}

func appendBox(data []byte, kind string, words []uint32, rest string) []byte {
	data = append(binary.BigEndian.AppendUint32(data, uint32(8+4*len(words)+len(rest))), kind...)
	for _, word := range words {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	return append(data, rest...)
}
