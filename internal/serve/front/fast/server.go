// Package fast is the front for HTTP/1. fasthttp reads the requests. The responses are written
// here, straight to the connection, so that a head and a body leave in one system call and a
// request is over when its handler returns.
package fast

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/http"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// Config sets up a Server.
type Config struct {
	Handler       front.Handler
	ListenerGroup *link.ListenerGroup
	// HTTP2 serves a connection on which TLS has agreed on that, and returns when it is over.
	HTTP2  func(*link.Conn)
	Logger *slog.Logger
}

// A Server is safe for concurrent use.
type Server struct {
	config Config
	http   *fasthttp.Server
}

// New returns a server.
func New(config Config) *Server {
	s := &Server{config: config}
	s.http = &fasthttp.Server{
		Handler:                      s.handle,
		ErrorHandler:                 refuse,
		Logger:                       quietLogger{config.Logger},
		Concurrency:                  math.MaxInt32, // the group has the limit
		ReduceMemoryUsage:            true,
		ReadBufferSize:               front.MaxHeaderBytes,
		StreamRequestBody:            true,
		ReadTimeout:                  config.ListenerGroup.Timeout,
		IdleTimeout:                  config.ListenerGroup.Timeout,
		NoDefaultServerHeader:        true,
		NoDefaultContentType:         true,
		NoDefaultDate:                true,
		DisablePreParseMultipartForm: true,
		SecureErrorLogMessage:        true,
	}
	s.http.NextProto("h2", func(accepted net.Conn) error {
		c, _ := accepted.(*conn)
		config.HTTP2(c.Conn)
		return nil
	})
	return s
}

// Serve answers viewers on listener until the group is closed, and then returns nil. It uses the group's TLS, if there
// is any, unless plain is set.
func (s *Server) Serve(listener net.Listener, plain bool) error {
	listeners := s.config.ListenerGroup
	defer context.AfterFunc(listeners.Open, func() { _ = listener.Close() })()
	a := &acceptor{link.Listener{Listener: listener, ListenerGroup: listeners}}
	if !plain {
		a.TLS = listeners.TLS("h2", "http/1.1")
	}
	err := s.http.Serve(a)
	if listeners.Open.Err() != nil {
		_ = listener.Close()
		return nil
	}
	return err
}

type acceptor struct{ link.Listener }

func (a *acceptor) Accept() (net.Conn, error) {
	accepted, err := a.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c, _ := accepted.(*link.Conn)
	return &conn{Conn: c, responder: responder{conn: c, limiter: &a.ListenerGroup.ConnLimiter}}, nil
}

func (s *Server) handle(ctx *fasthttp.RequestCtx) {
	c, _ := ctx.Conn().(*conn)
	c.read(ctx, s.config.ListenerGroup.Timeout)
	_, secure := c.Conn.Conn.(*tls.Conn)
	c.request.Line, c.request.Plain = c.Line, !secure
	c.responder.begin(&c.request, ctx.Request.Header.ConnectionClose())
	s.config.Handler.Serve(&c.request, &c.responder)
	if body := c.request.Body; body != nil && !body.Close() {
		c.linger()
		c.responder.closes = true
	}
	c.forgetRequest()
	if !c.MarkIdle(time.Now()) || c.responder.closes || c.responder.isTunnel || !c.responder.ended {
		ctx.SetConnectionClose()
	}
}

// refuse answers a request that fasthttp could not read. The connection is closed after it.
func refuse(ctx *fasthttp.RequestCtx, err error) {
	status := http.StatusBadRequest
	cause := "the request is not valid HTTP/1"
	var small *fasthttp.ErrSmallBuffer
	var netErr net.Error
	switch {
	case errors.As(err, &small):
		status = http.StatusRequestHeaderFieldsTooLarge
		cause = front.HeadTooLong
	case errors.As(err, &netErr) && netErr.Timeout():
		status = http.StatusRequestTimeout
		cause = "the request did not arrive in time"
	}
	c, _ := ctx.Conn().(*conn)
	c.responder.begin(&front.Request{ArrivedAt: time.Now()}, true)
	front.Refuse(&c.responder, status, cause)
}

// quietLogger keeps fasthttp's notes on single connections out of an ordinary log.
type quietLogger struct{ *slog.Logger }

func (l quietLogger) Printf(format string, args ...any) { l.Debug(fmt.Sprintf(format, args...)) }
