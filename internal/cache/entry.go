package cache

import (
	"errors"
	"io"
	"math"
	"os"
	"time"

	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// A Sink takes a body. A *link.Conn is one.
type Sink interface {
	// Queue takes bytes that stay as they are until the next Flush.
	Queue(p []byte)
	SendFile(file *os.File, offset, length int64) error
	Flush() error
	// Resume is called when more has come from the origin after a wait.
	Resume()
}

// An Entry is a response that is open for reading. It must be closed.
type Entry struct {
	Response  *httpcache.Response
	SizeBytes int64 // −1 if the origin did not say
	// Object is set if the body is read from the store.
	Object *store.Object

	// How it was come by, in the terms of RFC 9211. Forward is empty for a hit.
	Forward, Detail   string
	OriginStatus      int
	Collapsed, Stored bool
	FromNeighbour     bool
	Refusal           httpcache.Refusal // why a fetched response is not stored

	claim     memory.Claim // see ManifestText
	reader    *reader
	slices    *slicer
	skipBytes int64 // of the body, if it is a span that holds more than was asked for
}

func storedEntry(o *store.Object) *Entry {
	return &Entry{Response: o.Response, SizeBytes: o.SizeBytes, Object: o}
}

// Close lets go of the body.
func (e *Entry) Close() {
	e.claim.Release()
	switch {
	case e.slices != nil:
		e.slices.current.Close()
	case e.Object != nil:
		e.Object.Close()
	default:
		e.reader.close()
	}
}

// ReadAt waits until p is full or the body has ended. It must come before Send, and does not work on slices.
func (e *Entry) ReadAt(p []byte, offset int64) (n int, err error) {
	within := p
	if e.SizeBytes >= 0 {
		within = p[:max(0, min(int64(len(p)), e.SizeBytes-offset))]
	}
	switch {
	case len(within) == 0:
	case e.Object != nil:
		n, err = e.Object.ReadAt(within, e.skipBytes+offset)
	default:
		n, err = e.reader.readAt(within, e.skipBytes+offset)
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// FetchedAt returns when the last of a body came from the origin. It is zero unless the body was fetched at the
// origin's own pace.
func (e *Entry) FetchedAt() time.Time {
	if e.reader == nil || e.slices != nil {
		return time.Time{}
	}
	f := e.reader.flight
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.paced || f.fileBytes != f.sizeBytes {
		return time.Time{}
	}
	return f.grewAt
}

// WholeBytes returns the size of the body that the entry is cut from, or −1.
func (e *Entry) WholeBytes() int64 {
	switch {
	case e.slices != nil:
		return e.SizeBytes
	case e.Object != nil:
		return e.Object.SizeBytes
	}
	return e.reader.flight.sizeBytes
}

// Within returns where the body lies in e.Object, which may hold more.
func (e *Entry) Within() [2]int64 { return [2]int64{e.skipBytes, e.SizeBytes} }

// AwaitSize waits for the end of a body of unknown size, and sets SizeBytes if the body could be held until then.
func (e *Entry) AwaitSize() {
	if e.SizeBytes >= 0 {
		return
	}
	if _, err := e.reader.next(math.MaxInt64-1, true, true); errors.Is(err, io.EOF) {
		e.SizeBytes = e.reader.arrivedBytes()
	}
}

// AwaitStored waits for the end of the entry's fetch, if it has one, and reports whether its body is in the store.
// If not, the store may still have an earlier version.
func (e *Entry) AwaitStored() bool {
	if e.reader == nil {
		return true
	}
	_, _ = e.reader.next(math.MaxInt64-1, true, true)
	f := e.reader.flight
	f.committing.Lock()
	defer f.committing.Unlock()
	return f.isCommitted
}

// Send gives length bytes from offset to the sink or, if length is −1, all the rest.
// Offsets must rise from call to call. The caller flushes the sink before Close.
func (e *Entry) Send(sink Sink, offset, length int64) error {
	if length < 0 && e.Object != nil {
		length = e.SizeBytes - offset
	}
	offset += e.skipBytes
	switch {
	case e.slices != nil:
		return e.slices.send(sink, offset, length)
	case e.Object == nil:
		return e.reader.send(sink, offset, length)
	case length < 0 || offset+length > e.Object.SizeBytes:
		return io.ErrUnexpectedEOF
	case e.Object.File != nil:
		return sink.SendFile(e.Object.File, offset, length)
	}
	sink.Queue(e.Object.Bytes[offset:][:length])
	return nil
}

// ErrTooLarge is returned for a body past the limit it is read with.
var ErrTooLarge = errors.New("the body is too large")

// Bytes reads the whole body. The result must not be changed.
func (e *Entry) Bytes(limitBytes int64) ([]byte, error) {
	if e.SizeBytes > limitBytes {
		return nil, ErrTooLarge
	}
	if e.Object != nil && e.Object.File == nil {
		return e.Object.Bytes[e.skipBytes:][:e.SizeBytes], nil
	}
	w := boundedBuffer{data: make([]byte, 0, max(0, e.SizeBytes)), limitBytes: limitBytes}
	err := e.Copy(&w)
	return w.data, err
}

// Copy writes the whole body to w.
func (e *Entry) Copy(w io.Writer) error {
	sink := &WriterSink{W: w}
	if err := e.Send(sink, 0, e.SizeBytes); err != nil {
		return err
	}
	return sink.Flush()
}

type boundedBuffer struct {
	data       []byte
	limitBytes int64
}

func (b *boundedBuffer) Write(p []byte) (int, error) {
	if int64(len(b.data)+len(p)) > b.limitBytes {
		return 0, ErrTooLarge
	}
	b.data = append(b.data, p...)
	return len(p), nil
}

// A WriterSink is a Sink that copies to W.
type WriterSink struct {
	W        io.Writer
	OnResume func()
	err      error
}

// Queue implements Sink.
func (s *WriterSink) Queue(p []byte) {
	if s.err == nil && len(p) > 0 {
		_, s.err = s.W.Write(p)
	}
}

// SendFile implements Sink.
func (s *WriterSink) SendFile(file *os.File, offset, length int64) error {
	if s.err == nil && s.W != io.Discard {
		_, s.err = io.CopyN(s.W, io.NewSectionReader(file, offset, length), length)
	}
	return s.err
}

// Flush implements Sink.
func (s *WriterSink) Flush() error { return s.err }

// Resume implements Sink.
func (s *WriterSink) Resume() {
	if s.OnResume != nil {
		s.OnResume()
	}
}
