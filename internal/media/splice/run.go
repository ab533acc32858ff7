package splice

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
)

// A sample is one row of a trun.
type sample struct {
	duration, size, flags uint32
	shift                 int32 // from decoding it to showing it
}

// read takes a row that has the fields named in runFlags, and leaves the others as they are.
func (s *sample) read(row *fields, runFlags uint32) {
	s.duration = row.optional(runFlags&hasDurations != 0, s.duration)
	s.size = row.optional(runFlags&hasSizes != 0, s.size)
	s.flags = row.optional(runFlags&hasFlags != 0, s.flags)
	s.shift = int32(row.optional(runFlags&hasTimeShifts != 0, 0))
}

// rewriteRun takes where the last run's samples ended, and returns where this one's do.
// A video run leaves with a size for each sample and, if it is reframed, with every field.
func (f *fragment) rewriteRun(trun box, t *track, at int64) (int64, error) {
	in, flags, _ := fullBox(trun.payload)
	count, start := in.uint(4), len(f.moof)
	if flags&hasDataOffset != 0 {
		at = f.offset + int64(int32(in.uint(4)))
		f.dataOffsetFields = append(f.dataOffsetFields, start+16)
	}
	newFlags, headBytes := flags|hasSizes, len(trun.whole)-len(in.rest)
	first := t.defaults
	first.flags = in.optional(flags&hasFirstFlags != 0, first.flags)
	if in.short || count > maxSamples || len(f.moof) > 2*maxBoxBytes {
		return 0, errMalformed
	}
	if !t.video || count == 0 {
		f.moof = append(f.moof, trun.whole...)
		return at, nil
	}
	if f.reframes() {
		newFlags = flags&hasDataOffset | hasDurations | hasSizes | hasFlags | hasTimeShifts
	} else {
		headBytes = len(trun.whole) - len(in.rest)
	}
	f.moof = append(f.moof, trun.whole[:headBytes]...)
	binary.BigEndian.PutUint16(f.moof[start+10:], uint16(newFlags))
	for s := first; count > 0; count, s = count-1, t.defaults {
		s.read(&in, flags)
		if in.short || at < f.dataStart || at+int64(s.size) > f.dataEnd {
			return 0, errMalformed
		}
		offset := at
		at += int64(s.size)
		if err := f.rewriteSample(&s, t, offset); err != nil {
			return 0, err
		}
		if s.shift < 0 && f.reframes() {
			f.moof[start+8] = 1 // the version whose shifts have a sign
		}
		for field, value := range [...]uint32{s.duration, s.size, s.flags, uint32(s.shift)} {
			if newFlags&(hasDurations<<field) != 0 {
				f.moof = binary.BigEndian.AppendUint32(f.moof, value)
			}
		}
	}
	binary.BigEndian.PutUint32(f.moof[start:], uint32(len(f.moof)-start))
	return at, nil
}

func (f *fragment) rewriteSample(s *sample, t *track, offset int64) (err error) {
	if !f.started {
		f.StartSec = (float64(t.decodeTicks) + float64(int64(s.shift)-f.skipTicks)) / float64(f.timescale)
	}
	switch {
	case f.setsInBand():
		if !f.started || (f.whole && s.flags&notSync == 0) {
			_, err = f.insert(offset, int64(s.size))
		}
	case !f.HasParameterSets() && !f.started:
		var afresh bool
		afresh, err = f.startsAfresh(offset, int64(s.size))
		f.started, f.open = true, !afresh
	case f.HasParameterSets() && (!f.started || (f.whole && s.flags&notSync == 0)):
		var insertAt int64
		insertAt, err = f.insert(offset, int64(s.size))
		s.size += uint32(len(f.parameterSets))
		t.grown = append(t.grown, growing{t.samples, insertAt - offset})
	}
	decodeTicks := t.decodeTicks
	t.samples++
	t.decodeTicks += uint64(s.duration)
	if f.reframes() {
		// Decoding times go on from the player's other segments. Only the shifts take up another reordering delay.
		showTicks := math.Round(float64(int64(s.shift)-f.skipTicks) * float64(f.player.timescale) /
			float64(f.timescale))
		s.duration = uint32(f.toPlayer(t.decodeTicks) - f.toPlayer(decodeTicks))
		s.shift = int32(int64(showTicks) + f.player.skipTicks)
	}
	return err
}

// reframes reports whether the player's init segment would give the segment's numbers another meaning.
func (in *Init) reframes() bool { return in.player != nil && in.player.framing != in.framing }

// toPlayer turns a time into the player's timescale.
func (in *Init) toPlayer(ticks uint64) uint64 {
	from, to := uint64(in.timescale), uint64(in.player.timescale)
	return ticks/from*to + (ticks%from*to+from/2)/from
}

// insert puts the parameter sets into the sample at offset, and returns where. If they are in band, it only checks
// them.
func (f *fragment) insert(offset, size int64) (insertAt int64, err error) {
	const maxUnits = 32
	if len(f.Edits)+len(f.insertions) > maxBoxes {
		return 0, errMalformed
	}
	insertAt = offset
	var room [5]byte
	hasOwn := false
	for at, units := offset, 0; at+int64(f.nalLengthBytes) < offset+size && units < maxUnits; units++ {
		head := room[:f.nalLengthBytes+1]
		if n, err := f.source.ReadAt(head, at); n < len(head) {
			return 0, noEOF(err)
		}
		unitBytes := int64((&fields{rest: head}).uint(f.nalLengthBytes))
		at += int64(f.nalLengthBytes) + unitBytes
		kind := f.codec.classify(head[f.nalLengthBytes])
		switch {
		case at > offset+size:
			return 0, errMalformed
		case kind == delimiter && units == 0:
			insertAt = at
		case kind == sequenceSet && f.setsInBand():
			if err := f.checkSequenceSet(at-unitBytes, unitBytes); err != nil {
				return 0, err
			}
			hasOwn = true
		case kind == closedPicture || kind == otherPicture:
			f.open = f.open || (kind == otherPicture && !f.started)
			f.started = true
			if !f.setsInBand() {
				f.insertions = append(f.insertions, Edit{Offset: insertAt, Insert: f.parameterSets})
			} else if !hasOwn && !f.open {
				return 0, errors.New("neither its init segment nor every key frame has parameter sets")
			}
			return insertAt, nil
		}
	}
	return 0, errMalformed
}

func (f *fragment) checkSequenceSet(offset, size int64) error {
	const mostBytes = 4 << 10
	unit := make([]byte, min(size, mostBytes))
	if n, err := f.source.ReadAt(unit, offset); n < len(unit) {
		return noEOF(err)
	}
	own, err := f.codec.describe(unit)
	// What the set leaves unsaid, the init segment may say.
	own.hdrTransfer = cmp.Or(own.hdrTransfer, f.picture.hdrTransfer)
	own.pixelShape = cmp.Or(own.pixelShape, f.picture.pixelShape)
	if err == nil && own != f.picture {
		err = errors.New("its segments and its init segment have " + own.conflict(f.picture))
	}
	return err
}
