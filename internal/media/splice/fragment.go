package splice

import (
	"bytes"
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

// A track holds the state of one traf.
type track struct {
	video, encrypted bool
	defaults         sample
	decodeTicks      uint64 // of its next sample
	samples          int    // so far
	grown            []growing
	seal             seal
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
	f := &fragment{
		planner:   p,
		offset:    offset,
		dataStart: mdatOffset + headerBytes,
		dataEnd:   mdatOffset + cmp.Or(mdatSize, 1<<31),
	}
	if err := f.rewrite(original); err != nil {
		return 0, err
	}
	if !bytes.Equal(f.moof, original) && (len(f.insertions) > 0 || p.player != nil) {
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
		at := consumed
		consumed += len(b.whole)
		if b.kind != "traf" {
			f.moof = append(f.moof, b.whole...)
			continue
		}
		if err := f.rewriteTraf(b, at, trafs == 0); err != nil {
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

func (f *fragment) readTrack(traf box, first bool) (t track, err error) {
	header, flags, _ := fullBox(find(traf.payload, "tfhd"))
	t.video = uint32(header.uint(4)) == f.trackID
	entry := header.optional(flags&hasDescription != 0, f.defaultEntry)
	t.encrypted = t.video && f.entries[min(max(int(entry), 1), len(f.entries))-1]
	t.defaults.duration = header.optional(flags&hasDefaultDuration != 0, f.defaultDuration)
	t.defaults.size = header.optional(flags&hasDefaultSize != 0, f.defaultSize)
	t.defaults.flags = header.optional(flags&hasDefaultFlags != 0, f.defaultFlags)
	decodeTime, _, timeBytes := fullBox(find(traf.payload, "tfdt"))
	t.decodeTicks = decodeTime.uint(timeBytes)
	if flags&hasBaseOffset != 0 || (!first && flags&baseIsMoof == 0) {
		return t, errAddressing
	}
	if header.short || decodeTime.short {
		return t, errMalformed
	}
	return t, nil
}

// rewriteTraf takes where the traf was in its moof.
func (f *fragment) rewriteTraf(traf box, oldAt int, first bool) error {
	t, err := f.readTrack(traf, first)
	if err != nil {
		return err
	}
	start := len(f.moof)
	next := int64(-1)
	reframes := t.video && f.reframes()
	f.moof, oldAt = append(f.moof, traf.whole[:8]...), oldAt+8
	for b := range boxes(traf.payload) {
		switch at := len(f.moof); {
		case b.kind == "subs":
			err = errAddressing
		case b.kind == "trun":
			next, err = f.rewriteRun(b, &t, next)
		case b.kind == "tfdt" && reframes:
			ticks := f.toPlayer(t.decodeTicks)
			f.moof = appendBox(f.moof, "tfdt", []uint32{1 << 24, uint32(ticks >> 32), uint32(ticks)}, "")
		case b.kind == "tfhd" && reframes && len(b.payload) >= 8:
			f.moof = append(f.moof, b.whole...)
			binary.BigEndian.PutUint32(f.moof[at+12:], f.player.trackID)
		default:
			f.moof, err = append(f.moof, b.whole...), t.seal.note(b, oldAt, at)
		}
		oldAt += len(b.whole)
		if err != nil {
			return err
		}
	}
	err = f.correctSeal(&t)
	binary.BigEndian.PutUint32(f.moof[start:], uint32(len(f.moof)-start))
	return err
}
