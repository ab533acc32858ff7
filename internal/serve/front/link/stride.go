package link

import (
	"io"
	"math/bits"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	recordBytes = 16 << 10 // of TLS, and of a frame of HTTP/2
	strides     = 5        // one record, two, four and so on
	// A buffer has room for what may follow a stride that is nearly full.
	slackBytes = 2 * recordBytes
)

// A Stride is how much to hand on at a time. A fast link gets long strides, which cost fewer
// system calls. A slow one gets short ones, which hold less memory and delay other responses less.
// The zero value is the shortest. It is safe for concurrent use.
type Stride struct{ doublings atomic.Int32 }

// Bytes returns the length of the next stride.
func (s *Stride) Bytes() int { return recordBytes << s.doublings.Load() }

// Note takes in a write that has just ended.
func (s *Stride) Note(sizeBytes int, startedAt time.Time) {
	const quick, slow = 10 * time.Millisecond, 50 * time.Millisecond
	switch took, doublings := time.Since(startedAt), s.doublings.Load(); {
	case took > slow:
		s.doublings.Store(max(0, doublings-int32(bits.Len64(uint64(took/slow)))))
	case took < quick && sizeBytes >= recordBytes<<doublings:
		s.doublings.Store(min(strides-1, doublings+1))
	}
}

var buffers [strides]sync.Pool

// buffer returns an empty one, for putBuffer.
func (s *Stride) buffer() *[]byte {
	doublings := s.doublings.Load()
	if buffer, ok := buffers[doublings].Get().(*[]byte); ok {
		return buffer
	}
	return new(make([]byte, 0, recordBytes<<doublings+slackBytes))
}

func putBuffer(buffer *[]byte) {
	*buffer = (*buffer)[:0]
	buffers[min(strides, bits.Len(uint((cap(*buffer)-slackBytes)/recordBytes)))-1].Put(buffer)
}

// CopyFile gives a part of a file to write, a stride at a time. write must not keep its bytes.
func (s *Stride) CopyFile(file *os.File, offset, length int64, write func([]byte) error) (err error) {
	for end := offset + length; offset < end && err == nil; {
		buffer := s.buffer()
		part := (*buffer)[:min(int64(cap(*buffer)-slackBytes), end-offset)]
		if n, _ := file.ReadAt(part, offset); n < len(part) {
			err = io.ErrUnexpectedEOF
		} else {
			err = write(part)
		}
		offset += int64(len(part))
		putBuffer(buffer)
	}
	return err
}
