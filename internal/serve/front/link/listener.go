// Package link is the edge's side of a viewer's connection. It sends a response
// in few system calls, drops viewers that stop reading, and finds out when the
// last byte of a response has reached the viewer.
package link

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"
)

// maxRefusals bounds the surplus connections that are being told so. Any more are closed without a word.
const maxRefusals = 64

// A Listener makes a *Conn of each connection for which its roster has room.
type Listener struct {
	net.Listener
	TLS *tls.Config // nil for plain HTTP
	// SendTimeout is how long a viewer may take nothing.
	SendTimeout time.Duration
	Tracker     *Tracker
	Roster      *Roster
	// Refusal is sent on a connection for which there is no room.
	Refusal []byte

	refusing atomic.Int32
}

// Accept never waits for a viewer.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		inner, err := l.Listener.Accept()
		if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM) {
			time.Sleep(50 * time.Millisecond) // a shortage passes, and an error would end the server
			continue
		}
		if err != nil {
			return nil, err
		}
		c := l.wrap(inner)
		if l.Roster.admit(c, time.Now()) {
			return c, nil
		}
		l.refuse(c)
	}
}

func (l *Listener) wrap(inner net.Conn) *Conn {
	c := &Conn{socket: newSocket(inner, l.SendTimeout), tracker: l.Tracker, roster: l.Roster, Line: &Line{}}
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

func (l *Listener) refuse(c *Conn) {
	const patience = time.Second // for a TLS handshake, and for the viewer to read
	if l.refusing.Add(1) > maxRefusals {
		l.refusing.Add(-1)
		_ = c.socket.Close()
		return
	}
	go func() {
		defer l.refusing.Add(-1)
		defer c.socket.Close()
		defer time.AfterFunc(patience, func() { _ = c.socket.Close() }).Stop()
		if _, err := c.Write(l.Refusal); err == nil {
			_, _ = io.Copy(io.Discard, c) // closing on an unread request would reset the connection
		}
	}()
}
