package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/wire"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// A file is the body, the response, and a footer: the body's length (8 bytes) and
// checksum (4), a checksum of all after the body (4), and the format's name.
const (
	fileMagic        = "nho1"
	footerBytes      = 16 + len(fileMagic)
	maxResponseBytes = 1 << 20

	maxMemoryObjectBytes = 16 << 20
	// A smaller object goes to memory when first read; a larger one must be asked for twice.
	eagerMemoryBytes = 64 << 10
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("it does not match its checksum")
)

// A Version tells one body from another under the same key.
type Version struct {
	SizeBytes int64
	Checksum  uint32
}

// VersionOf returns the version that a body has when stored.
func VersionOf(body []byte) Version {
	return Version{int64(len(body)), crc32.Checksum(body, castagnoli)}
}

// An Object is a stored response that is open for reading. It must be closed.
type Object struct {
	Key Key
	Version
	Response *httpcache.Response
	// The body is in Bytes or, if File is set, at the start of that, which no other Object shares.
	Bytes []byte
	File  *os.File

	generation uint32
	store      *Store       // nil for one that is not the store's, but only bytes in memory
	holders    atomic.Int32 // of a copy in memory
}

// ReadAt reads the body.
func (o *Object) ReadAt(p []byte, offset int64) (int, error) {
	if o.File == nil {
		return bytes.NewReader(o.Bytes).ReadAt(p, offset)
	}
	return io.NewSectionReader(o.File, 0, o.SizeBytes).ReadAt(p, offset)
}

// Close lets go of the object.
func (o *Object) Close() {
	if o.File != nil {
		_ = o.File.Close()
	} else if o.store != nil && o.holders.Add(-1) == 0 {
		o.store.memoryBytes.Add(-o.memoryWeight())
	}
}

func (o *Object) hold() bool {
	for {
		n := o.holders.Load()
		if n == 0 || o.holders.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

func (o *Object) memoryWeight() int64 {
	const overheadBytes = 1 << 10
	return o.SizeBytes + overheadBytes + int64(len(o.Response.URL))
}

// Get returns the object with that key, or nil. A damaged file is dropped.
func (s *Store) Get(key Key) *Object {
	if o, ok := s.memory.Get(key); ok && o.hold() {
		return o
	}
	s.stripes[key[0]].Lock()
	e, ok := s.index.get(key)
	if !ok {
		s.stripes[key[0]].Unlock()
		return nil
	}
	o, modifiedNS, err := s.openFile(key)
	s.stripes[key[0]].Unlock()
	if err == nil {
		o.generation = e.generation
		err = s.load(o, e, modifiedNS)
		if err == nil {
			return o
		}
		o.Close()
	}
	if errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist) {
		s.damaged.Add(1)
		s.ifCurrent(key, e.generation, func(entry) { s.remove(key) })
	}
	s.Logger.Warn("cannot use a cached file", "path", s.path(key), "error", err)
	return nil
}

// load checks the body unless the file is unchanged since it was last checked, and may move it to memory.
func (s *Store) load(o *Object, e entry, modifiedNS int64) error {
	// A quarter on top is for copies that have been evicted but are still being sent.
	toMemory := (e.opened || o.SizeBytes <= eagerMemoryBytes) &&
		o.SizeBytes <= min(maxMemoryObjectBytes, s.MemoryBytes/8) &&
		s.memoryBytes.Load()+o.memoryWeight() <= s.MemoryBytes+s.MemoryBytes/4
	// Moving a large object in costs more than sending it from its file. So once memory is full, only one that is asked
	// for often is likely to get in.
	const asksToDisplace = 32
	if o.SizeBytes > eagerMemoryBytes && s.memoryBytes.Load()+o.memoryWeight() > s.MemoryBytes &&
		rand.IntN(asksToDisplace) > 0 {
		toMemory = false
	}
	switch {
	case toMemory:
		body := make([]byte, o.SizeBytes)
		if n, _ := o.File.ReadAt(body, 0); n < len(body) || VersionOf(body) != o.Version {
			return errDamaged
		}
		_ = o.File.Close()
		o.Bytes, o.File = body, nil
		o.holders.Store(1)
		s.memoryBytes.Add(o.memoryWeight())
	case e.checkedNS != modifiedNS:
		if !o.isSound() {
			return errDamaged
		}
	case e.opened:
		return nil // there is nothing new to note
	}
	s.ifCurrent(o.Key, o.generation, func(e entry) {
		e.sizeBytes = o.SizeBytes
		e.checkedNS = modifiedNS
		e.opened = true
		s.index.amend(o.Key, e)
		if toMemory {
			o.holders.Add(1)
			s.memory.Add(o.Key, o, o.memoryWeight())
		}
	})
	return nil
}

// isSound reads the body from its file.
func (o *Object) isSound() bool {
	sum := crc32.New(castagnoli)
	n, _ := io.Copy(sum, io.NewSectionReader(o.File, 0, o.SizeBytes))
	return n == o.SizeBytes && sum.Sum32() == o.Checksum
}

// openFile reads all but the body. It needs the key's stripe.
func (s *Store) openFile(key Key) (o *Object, modifiedNS int64, err error) {
	f, err := openRegular(s.path(key), os.O_RDONLY)
	if err != nil {
		return nil, 0, err
	}
	o = &Object{Key: key, File: f, store: s}
	info, err := f.Stat()
	if err == nil {
		err = o.readTrailer(info.Size())
		if err == nil {
			return o, info.ModTime().UnixNano(), nil
		}
	}
	o.Close()
	return nil, 0, err
}

func (o *Object) readTrailer(fileBytes int64) error {
	const usualBytes = 1 << 10
	tail := make([]byte, min(fileBytes, usualBytes))
	n, _ := o.File.ReadAt(tail, fileBytes-int64(len(tail)))
	if n < max(len(tail), footerBytes) || !bytes.HasSuffix(tail, []byte(fileMagic)) {
		return errDamaged
	}
	footer := tail[len(tail)-footerBytes:]
	o.Version = Version{int64(binary.BigEndian.Uint64(footer)), binary.BigEndian.Uint32(footer[8:])}
	trailerBytes := fileBytes - o.SizeBytes
	switch {
	case o.SizeBytes < 0 || trailerBytes < int64(footerBytes) || trailerBytes > maxResponseBytes:
		return errDamaged
	case trailerBytes <= int64(len(tail)):
		tail = tail[int64(len(tail))-trailerBytes:]
	default:
		tail = make([]byte, trailerBytes)
		_, _ = o.File.ReadAt(tail, o.SizeBytes) // a short read fails the checksum
	}
	if trailerChecksum(o.Key, tail[:len(tail)-8]) != binary.BigEndian.Uint32(footer[12:]) {
		return errDamaged
	}
	c := wire.Reader(tail[:len(tail)-footerBytes]) // fields that an earlier release did not write read as zero
	o.Response = &httpcache.Response{}
	o.Response.Code(&c)
	return nil
}

func trailer(key Key, v Version, r *httpcache.Response) []byte {
	c := wire.Codec{Data: make([]byte, 0, 512)}
	r.Code(&c)
	data := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(c.Data, uint64(v.SizeBytes)), v.Checksum)
	return append(binary.BigEndian.AppendUint32(data, trailerChecksum(key, data)), fileMagic...)
}

// trailerChecksum takes in the key, so that a file under another's name is damaged.
func trailerChecksum(key Key, data []byte) uint32 {
	return crc32.Update(crc32.Checksum(key[:], castagnoli), castagnoli, data)
}
