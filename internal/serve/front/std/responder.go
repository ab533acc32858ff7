package std

import (
	"cmp"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// A responder writes one response to its stream. It implements front.Responder.
type responder struct {
	*session
	w       http.ResponseWriter
	control *http.ResponseController

	toHead, whole bool
	sentBytes     int64
	err           error

	// A deadline would also pass while the edge waits for the origin, so a watchdog runs during writes alone.
	watchdog *time.Timer
	mu       sync.Mutex // keeps the watchdog from a stream whose handler has returned
	released bool
}

func (r *responder) Start(h front.Head) (takesBody bool) {
	bodiless := h.Status == http.StatusNoContent || h.Status == http.StatusNotModified
	header, values := r.w.Header(), make([]string, len(h.Header))
	header["Content-Type"] = nil // or one would be guessed
	for i, f := range h.Header {
		values[i] = f.Value
		if header[f.Name] == nil {
			header[f.Name] = values[i : i+1 : i+1]
		} else {
			header[f.Name] = append(header[f.Name], f.Value)
		}
		r.sentBytes += int64(len(f.Name) + len(f.Value))
	}
	if h.LengthBytes >= 0 && !bodiless {
		header["Content-Length"] = []string{strconv.FormatInt(h.LengthBytes, 10)}
	} else if r.toHead {
		header["Content-Length"] = nil // or quic-go would say 0
	}
	r.w.WriteHeader(h.Status)
	return !bodiless && !r.toHead
}

func (r *responder) Queue(p []byte) {
	for len(p) > 0 && r.err == nil {
		part, startedAt := p[:min(len(p), r.stride.Bytes())], time.Now()
		r.watch()
		var n int
		n, r.err = r.w.Write(part)
		r.watchdog.Stop()
		r.stride.Note(n, startedAt)
		r.sentBytes, p = r.sentBytes+int64(n), p[len(part):]
	}
}

func (r *responder) SendFile(file *os.File, offset, length int64) error {
	return r.stride.CopyFile(file, offset, length, func(part []byte) error {
		r.Queue(part)
		return r.err
	})
}

func (r *responder) Flush() error {
	if r.err == nil && !r.toHead { // that would end the stream, and count as an error
		r.watch()
		r.err = r.control.Flush()
		r.watchdog.Stop()
	}
	return r.err
}

// Resume has nothing to do: a carrier times a response from its last byte.
func (r *responder) Resume() {}

func (r *responder) End(cause error) (sentBytes int64, err error) {
	err = cmp.Or(cause, r.Flush())
	r.whole = err == nil
	return r.sentBytes, err
}

func (r *responder) Connection() front.Connection { return r.carrier }

func (r *responder) watch() {
	if r.watchdog == nil {
		r.watchdog = time.AfterFunc(r.timeout, r.giveUp)
	} else {
		r.watchdog.Reset(r.timeout)
	}
}

// giveUp fails the write of a viewer who has stopped reading.
func (r *responder) giveUp() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.released {
		_ = r.control.SetWriteDeadline(time.Unix(1, 0))
	}
}

func (r *responder) release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.released = true
}
