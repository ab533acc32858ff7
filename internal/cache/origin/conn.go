package origin

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/textproto"
	"os"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
)

const (
	maxHeaderBytes = 64 << 10
	// The head and a short segment are taken in one read.
	readBufferBytes = 20 << 10
)

var (
	errHeadTooLong = fmt.Errorf("the response's header is longer than %d bytes", maxHeaderBytes)
	// errHungUp marks a connection that ended before the first byte of a response.
	errHungUp = errors.New("the connection was closed without an answer")
)

// A conn carries one exchange at a time, on the goroutine that wants its answer.
type conn struct {
	net.Conn
	wire        *backhaul.Conn // beneath any TLS
	pool        *pool
	idleTimer   *time.Timer
	speaksHTTP2 bool

	reader        *bufio.Reader
	timeout       time.Duration // of the exchange
	inBody        bool
	timedOut      bool
	headLeftBytes int
	head          []byte // a copy of the one being parsed
}

// Read is for c.reader. The head has one deadline and a size limit; in the body, each wait has its own deadline.
func (c *conn) Read(p []byte) (n int, err error) {
	switch {
	case c.inBody:
		_ = c.SetDeadline(time.Now().Add(c.timeout))
		n, err = c.Conn.Read(p)
	case c.headLeftBytes > 0:
		n, err = c.Conn.Read(p[:min(len(p), c.headLeftBytes)])
		c.headLeftBytes -= n
		if len(c.head) > 0 {
			c.head = append(c.head, p[:n]...)
		}
	default:
		return 0, errHeadTooLong
	}
	if err != nil && errors.Is(err, os.ErrDeadlineExceeded) {
		err, c.timedOut = ErrTimeout, true
	}
	return n, err
}

// roundTrip gives up c, which is closed, or goes back to its pool once the body has been read to its end.
func (c *conn) roundTrip(
	ctx context.Context, request *http.Request, t *backhaul.Transfer, expectedBytes int64,
) (*http.Response, error) {
	b := &body{ctx: ctx, conn: c, detach: context.AfterFunc(ctx, c.abort)}
	text := bytes.NewBuffer(make([]byte, 0, 512))
	if err := request.Write(text); err != nil {
		return nil, b.end(err)
	}
	// The wait of a long poll says nothing of the link, so the link takes it up only once it is answered.
	c.timeout = c.pool.timeoutFor(ctx)
	if !isUnhurried(ctx) {
		c.wire.Begin(t, expectedBytes)
	}
	response, err := c.exchange(request, text.Bytes())
	if err != nil {
		return nil, b.end(err)
	}
	if isUnhurried(ctx) {
		c.wire.Begin(t, expectedBytes)
		c.wire.Answering()
	}
	if response.ContentLength >= 0 { // the origin has all of it at hand
		c.timeout = c.pool.timeout
	}
	b.Reader, b.reusable = response.Body, !response.Close
	b.sized = response.ContentLength >= 0 && !isUnhurried(ctx)
	c.wire.Expect(max(0, response.ContentLength))
	if response.Body == http.NoBody {
		_ = b.end(io.EOF)
	}
	response.Body = b
	return response, nil
}

func (c *conn) exchange(request *http.Request, text []byte) (*http.Response, error) {
	c.inBody = false
	c.headLeftBytes = maxHeaderBytes
	c.head = c.head[:0]
	_ = c.SetDeadline(time.Now().Add(c.timeout))
	_, writeErr := c.Write(text) // an answer that has come all the same counts
	if _, err := c.reader.Peek(1); errors.Is(err, ErrTimeout) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", errHungUp, err)
	}
	c.wire.Answered()
	for {
		response, err := c.readHead(request)
		switch { // a line that was cut short passes for a malformed one
		case err != nil && c.timedOut:
			return nil, ErrTimeout
		case err != nil && c.headLeftBytes == 0:
			return nil, errHeadTooLong
		case err != nil:
			return nil, err
		case response.StatusCode >= http.StatusOK:
			c.inBody, response.Close = true, response.Close || writeErr != nil
			return response, nil
		case response.StatusCode < http.StatusContinue, response.StatusCode == http.StatusSwitchingProtocols:
			return nil, fmt.Errorf("the status %d is no answer to this request", response.StatusCode)
		}
	}
}

// readHead puts back the Connection field, which net/http deletes if it says close, with the other names that it lists.
func (c *conn) readHead(request *http.Request) (*http.Response, error) {
	if _, err := c.reader.Peek(1); err != nil {
		return nil, err
	}
	arrived, _ := c.reader.Peek(c.reader.Buffered())
	arrived, _, _ = bytes.Cut(arrived, []byte("\r\n\r\n"))
	c.head = append(c.head[:0], arrived...)
	response, err := http.ReadResponse(c.reader, request)
	if err == nil && response.Close {
		lines := textproto.NewReader(bufio.NewReader(bytes.NewReader(c.head)))
		_, _ = lines.ReadLine()
		fields, _ := lines.ReadMIMEHeader() // it may lack its blank line
		response.Header["Connection"] = fields["Connection"]
	}
	return response, err
}

// abort does not wait to say goodbye in TLS.
func (c *conn) abort() {
	_ = c.wire.Close()
}

// A body is for one goroutine. Closing it does not wait for the rest.
type body struct {
	io.Reader
	ctx      context.Context
	detach   func() bool // from ctx
	conn     *conn
	reusable bool
	sized    bool // the origin has stated its length, so it is not still making it
	ended    error
}

func (b *body) Read(p []byte) (int, error) {
	if b.ended != nil {
		return 0, b.ended
	}
	n, err := b.Reader.Read(p)
	if err != nil {
		err = b.end(err)
	}
	return n, err
}

func (b *body) Close() error {
	if b.ended == nil {
		_ = b.end(http.ErrBodyReadAfterClose)
	}
	return nil
}

// end lets go of the connection, and returns the true cause.
func (b *body) end(cause error) error {
	whole, attached := cause == io.EOF, b.detach() //nolint:errorlint // a wrapped EOF is a failure
	b.ended = cause
	if !attached && !whole {
		b.ended = b.ctx.Err()
	}
	b.conn.wire.End(whole && b.sized)
	if whole && attached && b.reusable {
		b.conn.pool.put(b.conn)
	} else {
		b.conn.abort()
	}
	<-b.conn.pool.slotsFor(b.ctx)
	return b.ended
}
