package fast

import (
	"bytes"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// A conn is a connection as fasthttp gets it, with room for its current request and response.
type conn struct {
	*link.Conn
	request   front.Request
	responder responder

	early  [1 << 10]byte // as long as most requests
	unread []byte        // of early
}

// Read takes a whole request while fasthttp asks for its first byte, which saves a system call.
// Only then does fasthttp take its buffers, so that a connection holds none while it waits.
func (c *conn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		if len(p) > 1 {
			return c.Conn.Read(p)
		}
		n, err := c.Conn.Read(c.early[:])
		if n == 0 {
			return 0, err
		}
		c.unread = c.early[:n]
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

var goOn = []byte("HTTP/1.1 100 Continue\r\n\r\n")

// Write drops the empty response that fasthttp writes after each handler. Only its answer to Expect is passed on.
func (c *conn) Write(p []byte) (int, error) {
	if bytes.HasSuffix(p, goOn) {
		if _, err := c.Conn.Write(goOn); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// A packer turns many byte slices into strings with one allocation.
type packer struct {
	text []byte
	ends []int
}

var packers = sync.Pool{New: func() any { return &packer{} }}

func (p *packer) add(parts ...[]byte) {
	for _, part := range parts {
		p.text = append(p.text, part...)
		p.ends = append(p.ends, len(p.text))
	}
}

// read copies the request out of fasthttp's memory, which is reused.
func (c *conn) read(ctx *fasthttp.RequestCtx, timeout time.Duration) {
	p, _ := packers.Get().(*packer)
	defer packers.Put(p)
	from := &ctx.Request.Header
	p.text, p.ends = p.text[:0], p.ends[:0]
	p.add(from.Method(), from.Host(), from.RequestURI())
	hasCookies := false
	for name, value := range from.All() {
		if string(name) == "Cookie" {
			hasCookies = true
		} else {
			p.add(name, value)
		}
	}
	if hasCookies {
		p.addCookies(from.RawHeaders())
	}
	text := string(p.text)
	start := 0
	ends := p.ends
	next := func() (part string) {
		part = text[start:ends[0]]
		start = ends[0]
		ends = ends[1:]
		return part
	}
	r := &c.request
	r.Method, r.Host, r.Target = next(), next(), next()
	for len(ends) > 0 {
		r.Header = append(r.Header, httpcache.Field{Name: next(), Value: next()})
	}
	if !strings.HasPrefix(r.Target, "/") && strings.Contains(r.Target, "://") {
		_, path, query := manifest.SplitURL(r.Target)
		r.Target = path + query
	}
	r.Version, r.Duplex = "1.1", c
	if !from.IsHTTP11() {
		r.Version, r.Duplex = "1.0", nil
	}
	if stream := ctx.RequestBodyStream(); stream != nil && from.ContentLength() != 0 {
		r.Body = front.NewBody(stream, max(-1, int64(from.ContentLength())), c.SetReadDeadline, timeout)
	}
	r.Peer, r.ArrivedAt = c.Peer, ctx.Time()
	r.RoundTrip = c.Begin(r.ArrivedAt)
}

// addCookies takes the Cookie lines as they were sent, for fasthttp rewrites them.
func (p *packer) addCookies(head []byte) {
	cookie := []byte("Cookie")
	for line := range bytes.Lines(head) {
		if name, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(name, cookie) {
			p.add(cookie, bytes.TrimSpace(value))
		}
	}
}

// forgetRequest keeps an idle connection from holding on to its last request.
func (c *conn) forgetRequest() {
	clear(c.request.Header)
	c.request = front.Request{Header: c.request.Header[:0]}
}

// linger gives a viewer who is still sending a moment to read the response. Closing at once would reset the connection.
func (c *conn) linger() {
	_ = c.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, c)
}
