package front

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// A Body is a request's body as it arrives. Another goroutine than the handler's may read it, until it is closed.
type Body struct {
	SizeBytes int64 // −1 if unknown

	source      io.Reader
	setDeadline func(time.Time) error
	timeout     time.Duration

	mu       sync.Mutex // is held while the source is read
	isClosed atomic.Bool
	isWhole  atomic.Bool
	gotBytes int64
}

// NewBody returns one that gives the viewer so long for each part.
func NewBody(source io.Reader, sizeBytes int64, setDeadline func(time.Time) error, timeout time.Duration) *Body {
	return &Body{SizeBytes: sizeBytes, source: source, setDeadline: setDeadline, timeout: timeout}
}

// Read implements io.Reader.
func (b *Body) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.isWhole.Load():
		return 0, io.EOF
	case b.isClosed.Load():
		return 0, http.ErrBodyReadAfterClose
	}
	_ = b.setDeadline(time.Now().Add(b.timeout))
	if b.isClosed.Load() { // its deadline may just have been overwritten
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := b.source.Read(p)
	b.gotBytes += int64(n)
	if errors.Is(err, io.EOF) && b.gotBytes < b.SizeBytes {
		err = io.ErrUnexpectedEOF
	}
	b.isWhole.Store(errors.Is(err, io.EOF) || b.gotBytes == b.SizeBytes)
	return n, err
}

// Close is for the front, when the handler has returned. It ends a read that is waiting, and reports whether all was
// read.
func (b *Body) Close() (wasWhole bool) {
	b.isClosed.Store(true)
	if !b.isWhole.Load() {
		_ = b.setDeadline(time.Unix(1, 0))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.isWhole.Load()
}
