package fast

import (
	"cmp"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

var lineEnd, lastChunk = []byte("\r\n"), []byte("0\r\n\r\n")

// A responder writes a connection's responses, one after the other. It implements front.Responder.
type responder struct {
	conn    *link.Conn
	limiter *link.ConnLimiter
	head    []byte
	date    []byte
	dateSec int64

	response
}

// response is the state of the current one.
type response struct {
	toHead, old     bool // the request is HEAD; it is HTTP/1.0
	closes          bool // the connection ends with it
	chunked         bool
	endsWithClose   bool // nothing else marks the end of its body
	ended, isTunnel bool
	sentBeforeHead  int64
}

func (r *responder) begin(request *front.Request, closes bool) {
	r.response = response{
		toHead:         request.Method == http.MethodHead,
		old:            request.Version == "1.0",
		closes:         closes,
		sentBeforeHead: r.conn.SentBytes(),
	}
}

func (r *responder) Start(h front.Head) (takesBody bool) {
	bodiless := h.Status == http.StatusNoContent || h.Status == http.StatusNotModified
	takesBody = !bodiless && !r.toHead
	text := strconv.AppendInt(append(r.head[:0], "HTTP/1.1 "...), int64(h.Status), 10)
	text = append(append(append(text, ' '), http.StatusText(h.Status)...), lineEnd...)
	dated := false
	for _, f := range h.Header {
		dated = dated || f.Name == "Date"
		text = append(append(append(append(text, f.Name...), ": "...), oneLine(f.Value)...), lineEnd...)
	}
	if !dated {
		text = append(append(append(text, "Date: "...), r.dateAt(time.Now())...), lineEnd...)
	}
	switch {
	case bodiless:
	case h.Status == http.StatusSwitchingProtocols:
		r.isTunnel = true
	case h.LengthBytes >= 0:
		text = append(strconv.AppendInt(append(text, "Content-Length: "...), h.LengthBytes, 10), lineEnd...)
	case takesBody && r.old:
		r.closes, r.endsWithClose = true, true
	case takesBody:
		text = append(text, "Transfer-Encoding: chunked\r\n"...)
		r.chunked = true
	}
	r.closes = r.closes || r.limiter.Draining()
	if r.closes && !r.isTunnel {
		text = append(text, "Connection: close\r\n"...)
	} else if r.old {
		text = append(text, "Connection: keep-alive\r\n"...)
	}
	text = append(text, lineEnd...)
	r.head = text
	r.conn.Queue(text)
	return takesBody
}

func (r *responder) dateAt(now time.Time) []byte {
	if sec := now.Unix(); sec != r.dateSec {
		r.date = now.UTC().AppendFormat(r.date[:0], http.TimeFormat)
		r.dateSec = sec
	}
	return r.date
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// oneLine keeps a value from starting a field of its own.
func oneLine(value string) string {
	if strings.IndexByte(value, '\n') < 0 && strings.IndexByte(value, '\r') < 0 {
		return value
	}
	return lineBreaks.Replace(value)
}

func (r *responder) beginChunk(lengthBytes int64) {
	var room [20]byte
	r.conn.QueueCopy(append(strconv.AppendInt(room[:0], lengthBytes, 16), lineEnd...))
}

func (r *responder) Queue(p []byte) {
	if !r.chunked || len(p) == 0 {
		r.conn.Queue(p)
		return
	}
	r.beginChunk(int64(len(p)))
	r.conn.Queue(p)
	r.conn.Queue(lineEnd)
}

func (r *responder) SendFile(file *os.File, offset, length int64) error {
	if !r.chunked || length == 0 {
		return r.conn.SendFile(file, offset, length)
	}
	r.beginChunk(length)
	err := r.conn.SendFile(file, offset, length)
	if err == nil {
		r.conn.Queue(lineEnd)
	}
	return err
}

func (r *responder) Flush() error { return r.conn.Flush() }

func (r *responder) Resume() { r.conn.Resume() }

func (r *responder) End(cause error) (sentBytes int64, err error) {
	if r.chunked && cause == nil {
		r.conn.Queue(lastChunk)
	}
	if err = cmp.Or(cause, r.conn.Flush()); err != nil {
		r.closes = true
	}
	if err != nil && r.endsWithClose {
		r.conn.Abort()
	}
	r.ended = true
	return r.conn.SentBytes() - r.sentBeforeHead, err
}

func (r *responder) Connection() front.Connection { return r.conn }
