// Package link is the edge's side of a viewer's connection. It sends a response
// in few system calls, drops viewers that stop reading, and finds out when the
// last byte of a response has reached the viewer.
package link

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"
)

// A Listener makes a *Conn of each connection.
type Listener struct {
	net.Listener
	TLS *tls.Config // nil for plain HTTP
	// SendTimeout is how long a viewer may take nothing.
	SendTimeout time.Duration
	Tracker     *Tracker
}

// Accept waits out a shortage of file descriptors, on which fasthttp would stop serving.
func (l *Listener) Accept() (net.Conn, error) {
	inner, err := l.Listener.Accept()
	for errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM) {
		time.Sleep(50 * time.Millisecond)
		inner, err = l.Listener.Accept()
	}
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: newSocket(inner, l.SendTimeout), tracker: l.Tracker}
	c.Conn = c.socket
	if l.TLS != nil {
		c.Conn = tls.Server(c.socket, l.TLS)
	}
	c.direct = l.TLS == nil && c.socket.raw != nil
	if peer, err := netip.ParseAddrPort(inner.RemoteAddr().String()); err == nil {
		c.Peer = peer.Addr().Unmap()
	}
	return c, nil
}
