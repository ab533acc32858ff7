package link

import (
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// smallBytes is the size below which copying bytes costs less than a system call for them.
const smallBytes = 8 << 10

// A Conn is one viewer's connection. One goroutine sends on it.
type Conn struct {
	net.Conn
	Peer netip.Addr
	Line *Line

	socket  *socket
	direct  bool // no TLS lies between this and the kernel
	scratch []byte
	queue   [][]byte

	roster      *Roster
	idleSinceNS atomic.Int64 // 0 while a request is being answered

	tracker  *Tracker
	mu       sync.Mutex // guards what follows
	awaited  front.Receipt
	endBytes int64
	sentAt   time.Time
	mark     mark
	listed   bool // with the tracker
	closed   bool
}

// QueueCopy is Queue for bytes that the caller wants back at once.
func (c *Conn) QueueCopy(p []byte) { copy(c.room(len(p)), p) }

// room queues n bytes for the caller to fill.
func (c *Conn) room(n int) []byte {
	start := len(c.scratch)
	c.scratch = slices.Grow(c.scratch, n)[:start+n]
	c.Queue(c.scratch[start:])
	return c.scratch[start:]
}

// Queue adds p to what the next Flush sends. p must not change until then.
func (c *Conn) Queue(p []byte) {
	if len(p) > 0 {
		c.queue = append(c.queue, p)
	}
}

// SendFile sends a part of a file after what is queued. A small part is only queued.
func (c *Conn) SendFile(file *os.File, offset, length int64) error {
	switch {
	case length <= smallBytes && len(c.scratch) <= smallBytes:
		if n, _ := file.ReadAt(c.room(int(length)), offset); int64(n) < length {
			c.reset()
			return io.ErrUnexpectedEOF
		}
		return nil
	case c.direct:
		defer c.reset()
		return c.socket.send(c.queue, file, offset, length)
	}
	if err := c.Flush(); err != nil {
		return err
	}
	_, err := io.CopyN(c.Conn, io.NewSectionReader(file, offset, length), length)
	return err
}

// Flush sends what is queued.
func (c *Conn) Flush() error {
	defer c.reset()
	if len(c.queue) == 0 {
		return nil
	}
	if c.direct {
		return c.socket.send(c.queue, nil, 0, 0)
	}
	// Each write is a TLS record, so the small parts at the front are joined.
	var joined []byte
	rest := c.queue
	for ; len(rest) > 0 && len(joined)+len(rest[0]) <= smallBytes; rest = rest[1:] {
		joined = append(joined, rest[0]...)
	}
	_, err := c.Write(joined)
	for i := 0; i < len(rest) && err == nil; i++ {
		_, err = c.Write(rest[i])
	}
	return err
}

func (c *Conn) reset() {
	clear(c.queue)
	c.queue, c.scratch = c.queue[:0], c.scratch[:0]
}

// Abort makes the end of the connection a reset, which a viewer cannot take for the end of a body.
func (c *Conn) Abort() {
	if tcp, ok := c.socket.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = c.socket.Close()
}

// Close ends the connection. The socket stays until a delivery that is awaited has ended.
func (c *Conn) Close() error {
	defer c.roster.leave(c)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	c.closed = true
	c.Line.conn.Store(nil)
	tcp, ok := c.socket.Conn.(*net.TCPConn)
	if c.awaited == nil || !ok {
		return c.Conn.Close()
	}
	if secure, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		_ = secure.CloseWrite()
	}
	_, _ = tcp.CloseRead(), tcp.CloseWrite()
	c.check(time.Now(), false)
	return nil
}

// SentBytes returns how much has been handed to the kernel.
func (c *Conn) SentBytes() int64 { return c.socket.sentBytes.Load() }

// A Line implements front.Line.
type Line struct{ conn atomic.Pointer[Conn] }

// IsOpen asks the kernel, which knows of a close before the connection's own goroutine does.
func (l *Line) IsOpen() bool {
	c := l.conn.Load()
	if c == nil {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	info, _ := c.info()
	return !info.Ending
}
