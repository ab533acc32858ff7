package splice

import (
	"cmp"
	"encoding/binary"
	"errors"
)

// The flags of tfhd and trun, and of a sample (ISO/IEC 14496-12, 8.8).
const (
	hasBaseOffset      = 0x1
	hasDescription     = 0x2
	hasDefaultDuration = 0x8
	hasDefaultSize     = 0x10
	hasDefaultFlags    = 0x20
	baseIsMoof         = 0x20000

	hasDataOffset = 0x1
	hasFirstFlags = 0x4
	hasDurations  = 0x100
	hasSizes      = 0x200
	hasFlags      = 0x400
	hasTimeShifts = 0x800

	notSync = 0x10000
)

var errAddressing = errors.New("its fragments address samples in a way that cannot be corrected")

// A fragment is a moof being written anew, with the mdat that follows it.
type fragment struct {
	*planner
	offset             int64 // of the moof
	dataStart, dataEnd int64
	moof               []byte
	dataOffsetFields   []int // where in moof
	insertions         []Edit
}

// A track holds the defaults of one traf.
type track struct {
	video       bool
	size, flags uint32
	decodeTime  uint64
}

// fragment plans one moof and its mdat, and returns their joint size; 0 if they reach the end.
func (p *planner) fragment(offset, moofSize int64) (int64, error) {
	original, err := p.read(offset, moofSize)
	if err != nil {
		return 0, err
	}
	mdatOffset := offset + moofSize
	kind, mdatSize, headerBytes, err := p.header(mdatOffset)
	if err != nil || kind != "mdat" || binary.BigEndian.Uint32(original) == 1 {
		return 0, cmp.Or(noEOF(err), errAddressing)
	}
	f := &fragment{planner: p, offset: offset, dataStart: mdatOffset + headerBytes, dataEnd: mdatOffset + cmp.Or(mdatSize, 1<<31)}
	if err := f.rewrite(original); err != nil {
		return 0, err
	}
	if len(f.insertions) > 0 {
		p.Edits = append(append(p.Edits, Edit{offset, moofSize, f.moof}), f.insertions...)
	}
	if mdatSize == 0 {
		return 0, nil
	}
	if len(f.insertions) > 0 {
		size := binary.BigEndian.AppendUint64(nil, uint64(mdatSize+growth(f.insertions, 0, f.dataEnd)))
		if headerBytes == 8 {
			p.Edits = append(p.Edits, Edit{mdatOffset, 4, size[4:]})
		} else {
			p.Edits = append(p.Edits, Edit{mdatOffset + 8, 8, size})
		}
	}
	if p.whole && (p.sizeBytes < 0 || f.dataEnd > p.sizeBytes) { // a file cut short must not pass for a substitute
		if n, err := p.source.ReadAt(make([]byte, 1), f.dataEnd-1); n < 1 {
			return 0, noEOF(err)
		}
	}
	return moofSize + mdatSize, nil
}

func (f *fragment) rewrite(original []byte) error {
	f.moof = append(make([]byte, 0, len(original)), original[:8]...)
	trafs, consumed := 0, 8
	for b := range boxes(original[8:]) {
		consumed += len(b.whole)
		if b.kind != "traf" {
			f.moof = append(f.moof, b.whole...)
			continue
		}
		if err := f.rewriteTraf(b, trafs == 0); err != nil {
			return err
		}
		trafs++
	}
	if consumed != len(original) {
		return errMalformed
	}
	binary.BigEndian.PutUint32(f.moof, uint32(len(f.moof)))
	for _, at := range f.dataOffsetFields {
		runStart := f.offset + int64(int32(binary.BigEndian.Uint32(f.moof[at:])))
		addTo(f.moof[at:], int64(len(f.moof)-len(original))+growth(f.insertions, 0, runStart))
	}
	return nil
}

func (f *fragment) rewriteTraf(traf box, first bool) error {
	header, flags, _ := fullBox(find(traf.payload, "tfhd"))
	t := track{video: uint32(header.uint(4)) == f.trackID}
	header.optional(flags&hasDescription != 0, 0)
	header.optional(flags&hasDefaultDuration != 0, 0)
	t.size = header.optional(flags&hasDefaultSize != 0, f.defaultSize)
	t.flags = header.optional(flags&hasDefaultFlags != 0, f.defaultFlags)
	decodeTime, _, timeBytes := fullBox(find(traf.payload, "tfdt"))
	t.decodeTime = decodeTime.uint(timeBytes)
	if flags&hasBaseOffset != 0 || (!first && flags&baseIsMoof == 0) {
		return errAddressing
	}
	if header.short || decodeTime.short {
		return errMalformed
	}
	start, next := len(f.moof), int64(-1)
	f.moof = append(f.moof, traf.whole[:8]...)
	for b := range boxes(traf.payload) {
		switch b.kind {
		case "senc", "saiz", "saio":
			return errors.New("encrypted")
		case "subs":
			return errAddressing
		case "trun":
			var err error
			if next, err = f.rewriteRun(b, &t, next); err != nil {
				return err
			}
		default:
			f.moof = append(f.moof, b.whole...)
		}
	}
	binary.BigEndian.PutUint32(f.moof[start:], uint32(len(f.moof)-start))
	return nil
}

// rewriteRun takes where the last run's samples ended, and returns where this one's do.
// A video run always leaves with a size for each sample.
func (f *fragment) rewriteRun(trun box, t *track, at int64) (int64, error) {
	in, flags, _ := fullBox(trun.payload)
	count, start := in.uint(4), len(f.moof)
	if flags&hasDataOffset != 0 {
		at = f.offset + int64(int32(in.uint(4)))
		f.dataOffsetFields = append(f.dataOffsetFields, start+16)
	}
	firstFlags := in.optional(flags&hasFirstFlags != 0, t.flags)
	if in.short || count > maxSamples || len(f.moof) > 2*maxBoxBytes {
		return 0, errMalformed
	}
	if !t.video || count == 0 {
		f.moof = append(f.moof, trun.whole...)
		return at, nil
	}
	f.moof = append(f.moof, trun.whole[:len(trun.whole)-len(in.rest)]...)
	f.moof[start+10] |= hasSizes >> 8
	for i := range count {
		duration := in.optional(flags&hasDurations != 0, 0)
		size := in.optional(flags&hasSizes != 0, t.size)
		sampleFlags := t.flags
		if i == 0 {
			sampleFlags = firstFlags
		}
		sampleFlags = in.optional(flags&hasFlags != 0, sampleFlags)
		shift := in.optional(flags&hasTimeShifts != 0, 0)
		if in.short || at < f.dataStart || at+int64(size) > f.dataEnd {
			return 0, errMalformed
		}
		if !f.started {
			f.StartSec = (float64(t.decodeTime) + float64(int32(shift))) / float64(f.timescale)
		}
		newSize := size
		if !f.started || (f.whole && sampleFlags&notSync == 0) {
			if err := f.insert(at, int64(size)); err != nil {
				return 0, err
			}
			newSize += uint32(len(f.parameterSets))
		}
		at += int64(size)
		for field, value := range [...]uint32{duration, newSize, sampleFlags, shift} {
			if (flags|hasSizes)&(hasDurations<<field) != 0 {
				f.moof = binary.BigEndian.AppendUint32(f.moof, value)
			}
		}
	}
	binary.BigEndian.PutUint32(f.moof[start:], uint32(len(f.moof)-start))
	return at, nil
}

// insert puts the parameter sets into the sample at offset.
func (f *fragment) insert(offset, size int64) error {
	const maxUnits = 32
	if len(f.Edits)+len(f.insertions) > maxBoxes {
		return errMalformed
	}
	insertAt := offset
	var room [5]byte
	for at, units := offset, 0; at+int64(f.nalLengthBytes) < offset+size && units < maxUnits; units++ {
		head := room[:f.nalLengthBytes+1]
		if n, err := f.source.ReadAt(head, at); n < len(head) {
			return noEOF(err)
		}
		at += int64(f.nalLengthBytes) + int64((&fields{rest: head}).uint(f.nalLengthBytes))
		kind := f.codec.classify(head[f.nalLengthBytes])
		switch {
		case at > offset+size:
			return errMalformed
		case kind == delimiter && units == 0:
			insertAt = at
		case kind == closedPicture || kind == otherPicture:
			f.open = f.open || (kind == otherPicture && !f.started)
			f.started, f.insertions = true, append(f.insertions, Edit{Offset: insertAt, Insert: f.parameterSets})
			return nil
		}
	}
	return errMalformed
}
