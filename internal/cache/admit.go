package cache

import (
	"errors"
	"io"
	"time"

	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file admits work by the memory that it will hold, before it waits for a connection or for the origin.

// ErrBusy is returned in place of further work while that in progress holds all the memory that it may.
var ErrBusy = errors.New("the edge is overloaded; try again, or give it more memory")

const (
	// fetchBytes is what a fetch holds with its request: buffers, stacks, and two connections.
	fetchBytes = 150_000
	// manifestCopies is how often a manifest is in memory at once: as it came, as it is read, and as it is sent.
	manifestCopies = 3
)

func (r *Request) priority() memory.Priority {
	switch {
	case r.Watching:
		return memory.Watching
	case r.Background:
		return memory.Background
	case r.Unhurried:
		return memory.Passing
	}
	return memory.Newcomer
}

func (f *flight) admit(r *Request) bool {
	f.priority = r.priority()
	if f.upload != nil {
		f.priority = memory.Passing
	}
	return f.hold(fetchBytes)
}

func (f *flight) hold(sizeBytes int64) bool {
	isGranted := f.claim.Grow(sizeBytes, f.priority)
	if !isGranted {
		f.cache.busyUnix.Store(time.Now().Unix())
	}
	return isGranted
}

// LastBusy returns when a fetch was last refused with ErrBusy.
func (c *Cache) LastBusy() time.Time { return time.Unix(c.busyUnix.Load(), 0) }

// admitManifest returns a body that may be read whole. One of unknown size fails with ErrBusy once it grows too large.
func (f *flight) admitManifest(body io.Reader) (io.Reader, error) {
	if f.sizeBytes < 0 {
		return claimingReader{body, f}, nil
	}
	if !f.hold(manifestCopies * min(f.sizeBytes, manifest.MaxBytes)) {
		return nil, ErrBusy
	}
	return body, nil
}

type claimingReader struct {
	body   io.Reader
	flight *flight
}

func (r claimingReader) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	f := r.flight
	// Once the head is answered, the rest is passed on and not held. One more copy is for the buffer's growing.
	if !f.answered && !f.hold((manifestCopies+1)*int64(n)) {
		return n, ErrBusy
	}
	return n, err
}

// ManifestText reads a manifest whole, for r. The memory is claimed until the entry is closed.
// The result must not be changed.
func (e *Entry) ManifestText(r *Request) ([]byte, error) {
	isShared := e.reader != nil && e.reader.flight.text != nil
	isClaimed := e.reader != nil && !e.Collapsed
	if isShared {
		return e.reader.flight.text, nil
	}
	if !isClaimed && !e.claim.Grow(manifestCopies*max(0, e.SizeBytes), r.priority()) {
		return nil, ErrBusy
	}
	return e.Bytes(manifest.MaxBytes)
}
