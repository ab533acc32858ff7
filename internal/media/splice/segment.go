package splice

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// The limits of one media segment.
const (
	maxBoxBytes = 1 << 20 // of a moof or sidx
	maxBoxes    = 4096
	maxSamples  = 1 << 16 // in one trun
)

// ErrOpenStart is returned for a segment whose first picture leans on the segment before.
var ErrOpenStart = errors.New("segments do not start with a key frame")

// An Edit replaces Remove bytes at Offset of the original with Insert.
type Edit struct {
	Offset, Remove int64
	Insert         []byte
}

// A Plan is how to change one segment.
type Plan struct {
	Edits       []Edit // in order
	GrowthBytes int64
	// StartSec is when its first picture is shown, on the media's own clock after its edit list.
	StartSec float64
}

type planner struct {
	*Init
	Plan
	source    io.ReaderAt
	sizeBytes int64 // of the source, or −1
	whole     bool
	open      bool // its first picture leans on the segment before
	started   bool // the first video sample has been dealt with
}

// A placed box lies at offset in the segment.
type placed struct {
	offset int64
	data   []byte
}

func (in *Init) plan(r io.ReaderAt, whole bool) (*Plan, error) {
	p := &planner{Init: in, source: r, whole: whole, sizeBytes: -1}
	if sized, ok := r.(interface{ Size() int64 }); ok {
		p.sizeBytes = sized.Size()
	}
	var indexes []placed
	offset := int64(0)
	for count := 0; whole || !p.started; count++ {
		kind, size, _, err := p.header(offset)
		if errors.Is(err, io.EOF) && p.started {
			break
		}
		if err != nil || count == maxBoxes {
			return nil, cmp.Or(noEOF(err), errMalformed)
		}
		switch kind {
		case "moof":
			size, err = p.fragment(offset, size)
		case "sidx":
			if p.reframes() { // its times and track would be wrong, and no player needs it
				p.Edits = append(p.Edits, Edit{offset + 4, 4, []byte("free")})
				break
			}
			var data []byte
			data, err = p.read(offset, size)
			indexes = append(indexes, placed{offset, data})
		case "moov", "ssix", "mdat":
			err = errors.New("its segments have a " + kind + " box that cannot be corrected")
		}
		if err != nil {
			return nil, err
		}
		if size == 0 { // to the end of the file
			break
		}
		offset += size
	}
	if !p.started {
		return nil, errMalformed
	}
	if err := p.correctIndexes(indexes); err != nil {
		return nil, err
	}
	slices.SortStableFunc(p.Edits, func(a, b Edit) int { return cmp.Compare(a.Offset, b.Offset) })
	end := int64(0)
	for _, e := range p.Edits {
		if e.Offset < end {
			return nil, errMalformed
		}
		end = e.Offset + e.Remove
		p.GrowthBytes += int64(len(e.Insert)) - e.Remove
	}
	if p.open {
		return new(p.Plan), ErrOpenStart
	}
	return new(p.Plan), nil // a copy, for plans are kept, and must not keep the source with them
}

func noEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return errMalformed
	}
	return err
}

// header returns io.EOF only exactly at the end.
func (p *planner) header(offset int64) (kind string, size, headerBytes int64, err error) {
	if offset == p.sizeBytes {
		return "", 0, 0, io.EOF
	}
	var head [16]byte
	n, err := p.source.ReadAt(head[:8], offset)
	if n < 8 {
		if n > 0 {
			err = noEOF(err)
		}
		return "", 0, 0, err
	}
	size, headerBytes = int64(binary.BigEndian.Uint32(head[:])), 8
	if size == 1 {
		if n, err := p.source.ReadAt(head[8:], offset+8); n < 8 {
			return "", 0, 0, noEOF(err)
		}
		size, headerBytes = int64(binary.BigEndian.Uint64(head[8:])), 16
	}
	if (size != 0 || headerBytes == 16) && (size < headerBytes || size > 1<<31) {
		return "", 0, 0, errMalformed
	}
	return string(head[4:8]), size, headerBytes, nil
}

func (p *planner) read(offset, size int64) ([]byte, error) {
	if size < 8 || size > maxBoxBytes {
		return nil, errMalformed
	}
	data := make([]byte, size)
	if n, err := p.source.ReadAt(data, offset); n < len(data) {
		return nil, noEOF(err)
	}
	return data, nil
}

// growth sums the edits from offset from up to, but not at, offset to.
func growth(edits []Edit, from, to int64) (sum int64) {
	for _, e := range edits {
		if e.Offset >= from && e.Offset < to {
			sum += int64(len(e.Insert)) - e.Remove
		}
	}
	return sum
}

// correctIndexes adds to each sidx reference what grew within it.
func (p *planner) correctIndexes(indexes []placed) error {
	var corrected []Edit
	for _, index := range indexes {
		original := bytes.Clone(index.data)
		f, _, timeBytes := fullBox(index.data[8:])
		f.bytes(8 + timeBytes)
		end := index.offset + int64(len(index.data))
		firstOffset := f.bytes(timeBytes)
		at := end + int64((&fields{rest: firstOffset}).uint(timeBytes))
		f.bytes(2)
		count := f.uint(2)
		if f.short || count > maxBoxes || uint64(len(f.rest)) < 12*count {
			return errMalformed
		}
		addTo(firstOffset[timeBytes-4:], growth(p.Edits, end, at))
		for range count {
			reference := f.bytes(12)
			size := int64(binary.BigEndian.Uint32(reference) & 0x7fffffff)
			addTo(reference, growth(p.Edits, at, at+size))
			at += size
		}
		if !bytes.Equal(original, index.data) {
			corrected = append(corrected, Edit{index.offset, int64(len(index.data)), index.data})
		}
	}
	p.Edits = append(p.Edits, corrected...)
	return nil
}
