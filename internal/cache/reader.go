package cache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// A reader is one request's view of a flight.
type reader struct {
	flight *flight
	need   backhaul.Need
	offset int64 // it needs nothing before this
	behind bool  // it has fallen so far behind the others that they no longer wait for it

	cancelled error       // set when the request's context ends; needs the flight's lock
	unwatch   func() bool // stops watching that context; nil if it cannot end
}

func (f *flight) newReader(need backhaul.Need) *reader {
	f.mu.Lock()
	defer f.mu.Unlock()
	r := &reader{flight: f, need: need}
	f.readers = append(f.readers, r)
	f.updateNeed()
	return r
}

func (r *reader) close() {
	if r.unwatch != nil {
		r.unwatch()
	}
	f := r.flight
	f.mu.Lock()
	defer f.mu.Unlock()
	f.readers = slices.DeleteFunc(f.readers, func(other *reader) bool { return other == r })
	f.updateNeed()
	f.letGo()
	f.closeIfUnused()
	f.changed.Broadcast()
}

func (r *reader) arrivedBytes() int64 {
	r.flight.mu.Lock()
	defer r.flight.mu.Unlock()
	return r.flight.arrivedBytes()
}

// A part is what has arrived from some offset on: in memory, or else in the file.
type part struct {
	data   []byte
	length int64
}

// partAt returns an empty part if the reader has to wait. It needs the lock.
func (f *flight) partAt(offset int64) (part, error) {
	switch {
	case offset < min(f.fileBytes, int64(len(f.small))):
		return part{f.small[offset:], int64(len(f.small)) - offset}, nil
	case offset < f.fileBytes:
		return part{length: f.fileBytes - offset}, nil
	case offset < f.windowAt:
		return part{}, errLeftBehind
	case offset < f.arrivedBytes():
		data := f.window[offset-f.windowAt:]
		return part{data, int64(len(data))}, nil
	}
	return part{}, f.ended
}

// next returns the part at offset, waiting for it if wait is set. keep says that bytes before it are still needed.
func (r *reader) next(offset int64, keep, wait bool) (part, error) {
	f := r.flight
	f.mu.Lock()
	defer f.mu.Unlock()
	if !keep {
		r.offset = offset
	}
	for told := false; ; told = true {
		p, err := f.partAt(offset)
		if p.length > 0 || err != nil || !wait {
			return p, err
		}
		if r.cancelled != nil {
			return p, r.cancelled
		}
		if len(f.window) >= maxPeekBytes && keep {
			return p, errPeekTooFar
		}
		if !told { // only once, or two waiting readers would wake each other for ever
			f.wantedBytes = max(f.wantedBytes, offset+1)
			f.changed.Broadcast()
		}
		f.changed.Wait()
	}
}

// awaitHead ties the reader to ctx, and closes it on an error. With a patience above 0, it waits that long for the body
// to begin.
func (r *reader) awaitHead(ctx context.Context, patience time.Duration) error {
	f := r.flight
	if ctx.Done() != nil {
		r.unwatch = context.AfterFunc(ctx, func() {
			f.mu.Lock()
			defer f.mu.Unlock()
			r.cancelled = ctx.Err()
			f.changed.Broadcast()
		})
	}
	if patience == 0 || r.awaitStart(patience) {
		select {
		case <-f.ready:
			return nil
		case <-ctx.Done():
		}
	}
	r.close()
	return cmp.Or(ctx.Err(), ErrLate)
}

// awaitStart reports false if the body has neither begun nor ended in time.
func (r *reader) awaitStart(patience time.Duration) bool {
	f, late := r.flight, false
	defer time.AfterFunc(patience, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		late = true
		f.changed.Broadcast()
	}).Stop()
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.arrivedBytes() == 0 && f.ended == nil {
		if late || r.cancelled != nil {
			return false
		}
		f.changed.Wait()
	}
	return true
}

func (r *reader) readAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) && err == nil {
		var at part
		at, err = r.next(offset+int64(n), true, true)
		if at.data != nil {
			n += copy(p[n:], at.data)
		} else if at.length > 0 {
			var read int
			read, err = r.flight.fill.File.ReadAt(p[n:n+int(min(at.length, int64(len(p)-n)))], offset+int64(n))
			n += read
		}
	}
	return n, err
}

func (r *reader) send(sink Sink, offset, length int64) error {
	for end := offset + length; length < 0 || offset < end; {
		p, err := r.next(offset, false, false)
		if p.length == 0 && err == nil {
			err = sink.Flush()
			if err == nil {
				p, err = r.next(offset, false, true)
				sink.Resume()
			}
		}
		switch {
		case errors.Is(err, io.EOF) && length < 0:
			return nil
		case errors.Is(err, io.EOF):
			return io.ErrUnexpectedEOF
		case errors.Is(err, errLeftBehind) && length < 0:
			return r.flight.resume(sink, offset, -1)
		case errors.Is(err, errLeftBehind):
			return r.flight.resume(sink, offset, end-offset)
		case err != nil:
			return err
		case length >= 0:
			p.length = min(p.length, end-offset)
		}
		if p.data != nil {
			// A long body is paced by its reader.
			sink.Queue(p.data[:p.length])
			if length < 0 || end > smallBytes {
				err = sink.Flush()
			}
		} else {
			err = sink.SendFile(r.flight.fill.File, offset, p.length)
		}
		offset += p.length
		if err != nil {
			return err
		}
	}
	return nil
}
