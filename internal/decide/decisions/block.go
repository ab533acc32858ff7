package decisions

import (
	"encoding/binary"
	"hash/crc32"
	"iter"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/wire"
)

// Records are stored in blocks, keyed by the ID of their last record, because one
// bbolt write for each would cost more than serving the segment.
//
// A block is a checksum (4 bytes), its epoch (8), the earliest request time in it
// (8), the number of tags (4), the tags (4 each), and then the records. Each of
// those is its ID (8), its length (4) and its fields.
//
// A tag is a hash of a viewer or a title that occurs in the block. An epoch is a
// run of blocks, named by its first ID. The tag index lists the epochs in which a
// tag occurs, so that a busy viewer adds one entry for many records.
const (
	recordsPerBlock = 256
	blocksPerEpoch  = 128
	blockHeadBytes  = 24
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type tag uint32

func tagOf(text string) tag {
	// FNV-1a, written out so that it allocates nothing.
	sum := uint32(2166136261)
	for i := range len(text) {
		sum = (sum ^ uint32(text[i])) * 16777619
	}
	return tag(sum)
}

func idKey(id int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)) }

func keyID(key []byte) int64 { return int64(binary.BigEndian.Uint64(key[len(key)-8:])) }

func tagKey(t tag, epoch int64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(t)), uint64(epoch))
}

// A batch is records that wait to be written.
type batch struct {
	records []queued
	coded   wire.Codec // holds their bytes
}

type queued struct {
	id, unixMicro int64
	viewer, title tag
	coded         []byte // as in a block
}

func (b *batch) add(r *Record) {
	unixMicro, c := r.Time.UnixMicro(), &b.coded
	start := len(c.Data)
	c.Data = append(binary.BigEndian.AppendUint64(c.Data, uint64(r.ID)), 0, 0, 0, 0)
	r.code(c, &unixMicro)
	coded := c.Data[start:]
	binary.BigEndian.PutUint32(coded[8:], uint32(len(coded)-12))
	b.records = append(b.records, queued{r.ID, unixMicro, tagOf(r.Viewer), tagOf(r.Title), coded})
}

// A draft is the records of one block, in order.
type draft = []queued

func seal(d draft, epoch int64) block {
	tags := make([]tag, 0, 2*len(d))
	earliestMicro := d[0].unixMicro
	recordBytes := 0
	for i, r := range d {
		tags = append(tags, r.viewer)
		earliestMicro = min(earliestMicro, r.unixMicro)
		recordBytes += len(r.coded)
		if i == 0 || r.title != d[i-1].title {
			tags = append(tags, r.title)
		}
	}
	slices.Sort(tags)
	tags = slices.Compact(tags)
	b := make([]byte, 4, blockHeadBytes+4*len(tags)+recordBytes)
	b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, uint64(epoch)), uint64(earliestMicro))
	b = binary.BigEndian.AppendUint32(b, uint32(len(tags)))
	for _, t := range tags {
		b = binary.BigEndian.AppendUint32(b, uint32(t))
	}
	for _, r := range d {
		b = append(b, r.coded...)
	}
	binary.BigEndian.PutUint32(b, crc32.Checksum(b[4:], castagnoli))
	return b
}

// A block is valid only within its transaction.
type block []byte

// wellFormed must hold before any other method is used.
func (b block) wellFormed() bool { return len(b) >= blockHeadBytes && b.recordsOffset() <= len(b) }

func (b block) epoch() int64         { return int64(binary.BigEndian.Uint64(b[4:])) }
func (b block) earliestMicro() int64 { return int64(binary.BigEndian.Uint64(b[12:])) }
func (b block) recordsOffset() int   { return blockHeadBytes + 4*int(binary.BigEndian.Uint32(b[20:])) }

func (b block) tags() iter.Seq[tag] {
	return func(yield func(tag) bool) {
		for at := blockHeadBytes; at < b.recordsOffset() && yield(tag(binary.BigEndian.Uint32(b[at:]))); {
			at += 4
		}
	}
}

func (b block) has(want tag) bool {
	for t := range b.tags() {
		if t >= want {
			return t == want
		}
	}
	return false
}

type storedRecord struct {
	id     int64
	fields []byte
}

// records returns none of a damaged block.
func (b block) records() (records []storedRecord) {
	if crc32.Checksum(b[4:], castagnoli) != binary.BigEndian.Uint32(b) {
		return nil
	}
	for rest := b[b.recordsOffset():]; len(rest) > 0; {
		end := 12 + binary.BigEndian.Uint32(rest[8:])
		records = append(records, storedRecord{keyID(rest[:8]), rest[12:end]})
		rest = rest[end:]
	}
	return records
}

func (s storedRecord) decode() Record {
	r, c := Record{ID: s.id}, wire.Reader(s.fields)
	var unixMicro int64
	r.code(&c, &unixMicro)
	r.Time = time.UnixMicro(unixMicro).UTC()
	if r.CachedKbps == nil {
		r.CachedKbps = []float64{}
	}
	return r
}
