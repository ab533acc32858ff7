package std

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// An HTTP2 serves the connections that another front has accepted. It is safe for concurrent use.
type HTTP2 struct {
	handler   front.Handler
	listeners *link.ListenerGroup
	queue     handover
}

// An h2Conn is a connection as net/http gets it: with TLS taken off, so that its writes can be collected and counted.
type h2Conn struct {
	*link.Shared
	session session
	closed  func()
}

func (c *h2Conn) Close() error {
	defer c.closed()
	return c.Shared.Close()
}

// NewHTTP2 returns a server, which runs until the group is closed.
func NewHTTP2(handler front.Handler, listeners *link.ListenerGroup, logger *slog.Logger) *HTTP2 {
	s := &HTTP2{handler: handler, listeners: listeners, queue: handover{make(chan net.Conn), listeners.Open.Done()}}
	server := &http.Server{
		Handler:                      http.HandlerFunc(serveHTTP),
		Protocols:                    &http.Protocols{},
		ErrorLog:                     slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		ReadHeaderTimeout:            listeners.Timeout,
		IdleTimeout:                  listeners.Timeout,
		MaxHeaderBytes:               2 * front.MaxHeaderBytes,
		DisableGeneralOptionsHandler: true,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams,
			MaxReadFrameSize:     front.MaxHeaderBytes,
		},
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			c, _ := conn.(*h2Conn)
			return context.WithValue(ctx, sessionKey{}, &c.session)
		},
		ConnState: noteState,
	}
	server.Protocols.SetUnencryptedHTTP2(true)
	go func() {
		_ = server.Serve(s.queue)
		_ = server.Shutdown(listeners.Open) // tells viewers to go away, and does not wait for that
	}()
	return s
}

func noteState(conn net.Conn, state http.ConnState) {
	switch c, _ := conn.(*h2Conn); state {
	case http.StateActive:
		c.Link.MarkBusy()
	case http.StateIdle:
		c.Idle()
		c.Link.MarkIdle(time.Now())
	default:
	}
}

// Serve returns when the connection is over and its handlers have returned. The caller closes it.
func (s *HTTP2) Serve(conn *link.Conn) {
	shared, closed := conn.Share(), make(chan struct{})
	c := &h2Conn{
		Shared: shared, closed: sync.OnceFunc(func() { close(closed) }),
		session: session{
			carrier: shared,
			handler: s.handler,
			peer:    conn.Peer,
			line:    conn.Line,
			timeout: s.listeners.Timeout,
		},
	}
	select {
	case s.queue.conns <- c:
		<-closed
		c.session.end()
		shared.Linger()
	case <-s.queue.closed:
	}
}

// A handover is a net.Listener of connections that have been accepted elsewhere.
type handover struct {
	conns  chan net.Conn
	closed <-chan struct{}
}

func (h handover) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (handover) Close() error   { return nil }
func (handover) Addr() net.Addr { return &net.TCPAddr{} }
