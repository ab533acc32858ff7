package splice

import "errors"

// An Index is a sidx box: where the segments of a single file lie.
type Index struct {
	Timescale  int64
	StartTicks int64
	Segments   []Indexed
}

// An Indexed segment has the bytes from First to Last, which is included.
type Indexed struct{ First, Last, DurationTicks int64 }

// ParseIndex reads the sidx box among those in data, which lie at offset in their file.
func ParseIndex(data []byte, offset int64) (*Index, error) {
	const referenceBytes, toAnotherIndex, maxValue = 12, 1 << 31, 1 << 60
	for b := range boxes(data) {
		offset += int64(len(b.whole))
		if b.kind != "sidx" {
			continue
		}
		f, _, timeBytes := fullBox(b.payload)
		f.bytes(4)
		timescale := f.uint(4)
		startTicks := f.uint(timeBytes)
		gapBytes := f.uint(timeBytes)
		f.bytes(2)
		count := int(f.uint(2))
		if timescale == 0 || count == 0 || len(f.rest) < count*referenceBytes || startTicks > maxValue ||
			gapBytes > maxValue {
			return nil, errMalformed
		}
		index := &Index{Timescale: int64(timescale), StartTicks: int64(startTicks)}
		at := offset + int64(gapBytes)
		for range count {
			sizeBytes, ticks := int64(f.uint(4)), int64(f.uint(4))
			f.bytes(4)
			if sizeBytes >= toAnotherIndex || sizeBytes == 0 || ticks == 0 {
				return nil, errors.New("its index has several levels, or an empty segment")
			}
			index.Segments = append(index.Segments, Indexed{at, at + sizeBytes - 1, ticks})
			at += sizeBytes
		}
		return index, nil
	}
	return nil, errors.New("its index is not a sidx box")
}
