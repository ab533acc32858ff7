package link

import (
	"cmp"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// smallBytes is the size below which copying bytes costs less than a system call for them.
const smallBytes = 8 << 10

// A Conn is one viewer's connection. One goroutine sends on it.
type Conn struct {
	net.Conn
	Slot
	Peer netip.Addr
	Line *Line

	socket  *socket
	direct  bool // no TLS lies between this and the kernel
	shared  atomic.Bool
	scratch []byte
	queue   [][]byte

	tracker    *Tracker
	nextListed *Conn // belongs to the tracker

	// telling is held while receipts are told, so that a request finds those before it scored. It is taken before mu.
	telling sync.Mutex
	ended   []ended // needs telling

	mu      sync.Mutex // guards what follows
	awaited []awaited  // in the order in which they were sent
	mark    mark
	listed  bool // with the tracker
	closed  bool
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
	return c.socket.stride.CopyFile(file, offset, length, func(part []byte) error {
		c.Queue(part)
		return c.Flush()
	})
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
	return c.writeGathered(c.queue...)
}

// writeGathered sends the TLS records of the parts in as few system calls as the link's pace allows.
func (c *Conn) writeGathered(parts ...[]byte) (err error) {
	c.socket.gather()
	for i := 0; i < len(parts) && err == nil; i++ {
		_, err = c.Write(parts[i])
	}
	return cmp.Or(err, c.socket.endGathering())
}

// Handshake does nothing without TLS.
func (c *Conn) Handshake() error {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		return secure.Handshake()
	}
	return nil
}

// ConnectionState is zero without TLS.
func (c *Conn) ConnectionState() (state tls.ConnectionState) {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		state = secure.ConnectionState()
	}
	return state
}

// Dismiss makes the wait for the next request end. A request that has just arrived still gets its response.
func (c *Conn) Dismiss() {
	if c.shared.Load() { // the end of its input would end all of its responses
		c.WhenIdle(dismissGrace, func() { _ = c.SetReadDeadline(longAgo) })
	} else if tcp, ok := c.socket.Conn.(*net.TCPConn); ok {
		_ = tcp.CloseRead()
	} else {
		_ = c.socket.Close()
	}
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
func (c *Conn) Close() (err error) {
	defer c.Release()
	c.settle(func() { err = c.close() })
	return err
}

func (c *Conn) close() error {
	if c.closed {
		return nil
	}
	c.closed = true
	c.Line.conn.Store(nil)
	c.socket.closing.Store(true)
	tcp, ok := c.socket.Conn.(*net.TCPConn)
	if len(c.awaited) == 0 || !ok {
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
