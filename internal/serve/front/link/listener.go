// Package link is the edge's side of a viewer's connection. It sends a response
// in few system calls, drops viewers that stop reading, and finds out when the
// last byte of a response has reached the viewer.
package link

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// maxRefusals bounds the surplus connections that are being told so. Any more are closed without a word.
const maxRefusals = 64

// A Listener makes a *Conn of each connection that its group admits.
type Listener struct {
	net.Listener
	ListenerGroup *ListenerGroup
	TLS           *tls.Config // nil for plain HTTP

	refusing atomic.Int32
}

// Accept never waits for a viewer.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		inner, err := l.Listener.Accept()
		if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOBUFS) ||
			errors.Is(err, syscall.ENOMEM) {
			time.Sleep(50 * time.Millisecond) // a shortage passes, and an error would end the server
			continue
		}
		if err != nil {
			return nil, err
		}
		switch c := l.wrap(inner); {
		case !l.ListenerGroup.Allows(c.Peer):
			l.refuse(c, http.StatusForbidden, front.NotAllowed)
		case !l.ListenerGroup.Admit(&c.Slot, c, time.Now()):
			l.refuse(c, http.StatusServiceUnavailable, "too many connections")
		default:
			return c, nil
		}
	}
}

func (l *Listener) wrap(inner net.Conn) *Conn {
	c := &Conn{socket: newSocket(inner, l.ListenerGroup.Timeout), tracker: &l.ListenerGroup.Tracker, Line: &Line{}}
	c.Line.conn.Store(c)
	c.Conn = c.socket
	if l.TLS != nil {
		c.Conn = tls.Server(c.socket, l.TLS)
	}
	c.direct = l.TLS == nil && c.socket.raw != nil
	if peer, err := netip.ParseAddrPort(inner.RemoteAddr().String()); err == nil {
		c.Peer = peer.Addr().Unmap()
	}
	return c
}

// refuse answers in HTTP/1.1. Its TLS handshake also lets a certificate authority check its challenge from any network.
func (l *Listener) refuse(c *Conn, status int, cause string) {
	const patience = 3 * time.Second // for a TLS handshake, and for the viewer to ask and read
	if l.refusing.Add(1) > maxRefusals {
		l.refusing.Add(-1)
		_ = c.socket.Close()
		return
	}
	go func() {
		defer l.refusing.Add(-1)
		defer c.socket.Close()
		defer time.AfterFunc(patience, func() { _ = c.socket.Close() }).Stop()
		if l.TLS != nil {
			c.Conn = tls.Server(c.socket, l.ListenerGroup.TLS("http/1.1"))
		}
		if _, err := c.Read(make([]byte, 1)); err != nil { // a client drops an answer that comes before its request
			return
		}
		_, text := front.Refusal(cause)
		_, err := fmt.Fprintf(c, "HTTP/1.1 %d %s\r\nConnection: close\r\nCache-Control: no-store\r\n"+
			"Content-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s",
			status, http.StatusText(status), len(text), text)
		if err == nil {
			_, _ = io.Copy(io.Discard, c) // closing on an unread request would reset the connection
		}
	}()
}
