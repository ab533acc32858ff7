package edge

import (
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// A reply is what is about to be sent: an entry, and how it differs from the origin's response.
type reply struct {
	entry *cache.Entry
	plan  *splice.Plan // edits to the body, if any
	text  []byte       // in place of the body, if not nil
	// derivation names how the body was changed, for its entity tag.
	derivation        string
	gzipped, mayGzip  bool
	virtualKbps       float64   // of a virtual hit; else 0
	substituteKey     store.Key // of a virtual hit
	editable          bool      // it may get parameter sets, now or in another response
	transcoded        bool
	verbatim, noRange bool // the origin has answered the conditions; the range is to be ignored
	delivery          *delivery

	offset, length int64 // of the part to send; length is −1 if unknown
	streaming      bool  // fasthttp will call WriteTo and Close
	hijacked       bool  // the edge has written the response itself
	sendErr        error
	sentBefore     int64
}

func (x *exchange) sizeBytes() int64 {
	switch {
	case x.text != nil:
		return int64(len(x.text))
	case x.plan != nil && x.entry.SizeBytes >= 0:
		return x.entry.SizeBytes + x.plan.GrowthBytes
	}
	return x.entry.SizeBytes
}

// send applies the request's conditions and range to the reply, and starts it on its way.
func (x *exchange) send() {
	status, header := x.entry.Response.Status, &x.ctx.Response.Header
	validators := x.copyFields()
	x.noteServed()
	if judged := x.conditions.Status(validators); judged != http.StatusOK && status < http.StatusMultipleChoices && !x.verbatim {
		status = judged
	}
	// A date must not stand for several forms of the body.
	if x.conditions.IfRange != "" && (x.editable || x.mayGzip || x.derivation != "" || x.entry.Response.StrongDate() == "") {
		validators.LastModified = ""
	}
	ranged := status == http.StatusOK && x.hasRange && !x.verbatim && !x.noRange && x.conditions.AllowsRange(validators)
	if ranged && x.partial() {
		x.entry.AwaitSize()
	}
	if x.length = x.sizeBytes(); ranged && x.length > 0 {
		status = x.cutRange()
	}
	header.SetStatusCode(status)
	switch {
	case status == http.StatusNotModified:
		x.dropFields("Content-Type", "Content-Encoding", "Content-Language")
	case status == http.StatusNoContent:
	case status != x.entry.Response.Status && status != http.StatusPartialContent:
		header.Del("Content-Encoding")
		header.Set("Cache-Control", "no-store")
	case x.ctx.IsHead():
		// A GET would have such a manifest rewritten.
		if x.length >= 0 && (!x.verbatim || !manifest.TypedLike(x.entry.Response.Header.Get("Content-Type"))) {
			header.SetContentLength(int(x.length))
		}
	case x.length < 0 && !x.ctx.Request.Header.IsHTTP11():
		x.sendUntilClose()
	default:
		x.streaming, x.sendErr, x.sentBefore = true, net.ErrClosed, x.conn.SentBytes()
		x.ctx.Response.ImmediateHeaderFlush = true
		x.ctx.SetBodyStream(x, int(x.length))
		if x.length >= 0 {
			x.conn.Cork()
		}
	}
}

func (x *exchange) cutRange() (status int) {
	total := strconv.FormatInt(x.length, 10)
	x.dropFields(httpcache.ContentDigests...)
	if x.offset, x.length = x.byteRange.Within(x.length); x.length == 0 {
		x.ctx.Response.Header.Set("Content-Range", "bytes */"+total)
		return http.StatusRequestedRangeNotSatisfiable
	}
	x.ctx.Response.Header.Set("Content-Range", "bytes "+strconv.FormatInt(x.offset, 10)+"-"+strconv.FormatInt(x.offset+x.length-1, 10)+"/"+total)
	return http.StatusPartialContent
}

// sendUntilClose is for HTTP/1.0, which has no chunks: the end of the connection ends the body.
func (x *exchange) sendUntilClose() {
	x.hijacked, x.sentBefore = true, x.conn.SentBytes()
	x.ctx.SetConnectionClose()
	x.ctx.HijackSetNoResponse(true)
	x.ctx.Hijack(func(net.Conn) {})
	x.conn.Cork()
	_, _ = x.conn.Write(x.ctx.Response.Header.Header())
	if x.sendErr = x.writeBody(x.conn); x.sendErr != nil {
		x.conn.Abort()
	}
}

// SupportsBodyWriteTo makes fasthttp call WriteTo.
func (*exchange) SupportsBodyWriteTo() bool { return true }

func (*exchange) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

// WriteTo sends a body of known length straight to the connection, and any other through w, which makes chunks.
func (x *exchange) WriteTo(w io.Writer) (int64, error) {
	if x.length < 0 {
		x.sendErr = x.writeBody(&cache.WriterSink{W: w, OnResume: x.conn.Resume})
	} else {
		x.sendErr = x.writeBody(x.conn)
	}
	return max(0, x.length), x.sendErr
}

// Close is called by fasthttp when it is done with the body.
func (x *exchange) Close() error {
	x.finish(x.sendErr)
	return nil
}

func (x *exchange) writeBody(sink cache.Sink) error {
	var err error
	switch {
	case x.text != nil:
		sink.Queue(x.text[x.offset:][:x.length])
	case x.plan != nil:
		err = x.writeEdited(sink)
	default:
		err = x.entry.Send(sink, x.offset, x.length)
	}
	if flushErr := sink.Flush(); err == nil {
		return flushErr
	}
	return err
}

// writeEdited sends the wanted part of the body as the plan changes it.
func (x *exchange) writeEdited(sink cache.Sink) error {
	skip, left := x.offset, x.length
	// clip returns which part of the next n bytes is wanted.
	clip := func(n int64) (from, length int64) {
		from = min(skip, n)
		if skip, length = skip-from, n-from; left >= 0 {
			length = min(length, left)
			left -= length
		}
		return from, length
	}
	at := int64(0)
	for _, edit := range x.plan.Edits {
		if from, length := clip(edit.Offset - at); length > 0 {
			if err := x.entry.Send(sink, at+from, length); err != nil {
				return err
			}
		}
		from, length := clip(int64(len(edit.Insert)))
		sink.Queue(edit.Insert[from:][:length])
		at = edit.Offset + edit.Remove
	}
	if left == 0 {
		return nil
	}
	return x.entry.Send(sink, at+skip, left)
}

// finish ends the exchange, once nothing more will be sent.
func (x *exchange) finish(err error) {
	now, sentBytes := time.Now(), int64(0)
	if x.streaming || x.hijacked {
		sentBytes = x.conn.SentBytes() - x.sentBefore
	}
	if x.entry != nil {
		x.entry.Close()
	}
	x.counters.count(x.ctx.Response.StatusCode(), x.entry, sentBytes)
	x.accessLog.write(x, sentBytes, now)
	if d := x.delivery; d != nil {
		if status := x.ctx.Response.StatusCode(); err == nil && x.length >= 0 && status < http.StatusMultipleChoices {
			sentBytes = x.length
		}
		d.sent(x.conn, x.ctx.Response.StatusCode(), sentBytes, err, now)
	}
	x.release()
}
