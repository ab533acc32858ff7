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

const (
	maxHeaderBytes      = 16 << 10 // with the request line
	maxRequestBodyBytes = 1 << 20
)

// Config sets up a Server.
type Config struct {
	Handler        front.Handler
	TLS            *tls.Config // nil for plain HTTP
	MaxConnections int
	// ViewerTimeout is for the next request to arrive, and for a viewer to take more of a response.
	ViewerTimeout time.Duration
	Logger        *slog.Logger
}

// A Server is safe for concurrent use.
type Server struct {
	config  Config
	http    *fasthttp.Server
	roster  link.Roster
	tracker link.Tracker

	accepting     context.Context
	stopAccepting context.CancelFunc
}

// New returns a server. Call [Server.Poll] every [link.PollInterval] while it runs.
func New(config Config) *Server {
	s := &Server{config: config, roster: link.Roster{Limit: config.MaxConnections}}
	s.accepting, s.stopAccepting = context.WithCancel(context.Background())
	s.http = &fasthttp.Server{
		Handler: s.handle, ErrorHandler: refuse, Logger: quietLogger{config.Logger},
		Concurrency:    math.MaxInt32, // the roster has the limit
		ReadBufferSize: maxHeaderBytes, MaxRequestBodySize: maxRequestBodyBytes,
		ReadTimeout: config.ViewerTimeout, IdleTimeout: config.ViewerTimeout,
		NoDefaultServerHeader: true, NoDefaultContentType: true, NoDefaultDate: true, DisablePreParseMultipartForm: true, SecureErrorLogMessage: true,
	}
	return s
}

const noRoom = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nCache-Control: no-store\r\nContent-Type: text/plain\r\nContent-Length: 30\r\n\r\n" +
	"nearhit: too many connections\n"

// Serve answers viewers on listener until [Server.Drain], and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	defer context.AfterFunc(s.accepting, func() { _ = listener.Close() })()
	err := s.http.Serve(&acceptor{server: s, Listener: link.Listener{
		Listener: listener, TLS: s.config.TLS, SendTimeout: s.config.ViewerTimeout, Tracker: &s.tracker, Roster: &s.roster, Refusal: []byte(noRoom),
	}})
	if s.accepting.Err() != nil {
		_ = listener.Close()
		return nil
	}
	return err
}

type acceptor struct {
	link.Listener
	server *Server
}

func (a *acceptor) Accept() (net.Conn, error) {
	accepted, err := a.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c, _ := accepted.(*link.Conn)
	return &conn{Conn: c, responder: responder{conn: c, roster: &a.server.roster}}, nil
}

// Drain stops listening, and lets the responses in progress finish. The channel is closed when no handler runs any more.
func (s *Server) Drain() <-chan struct{} {
	s.stopAccepting()
	return s.roster.Drain()
}

// CutOff resets every connection.
func (s *Server) CutOff() { s.roster.AbortAll() }

// Poll tells the receipts whose responses have arrived or failed or, if final is set, all.
func (s *Server) Poll(now time.Time, final bool) { s.tracker.Poll(now, final) }

// Connections returns how many are open.
func (s *Server) Connections() int { return s.roster.Count() }

func (s *Server) handle(ctx *fasthttp.RequestCtx) {
	c, _ := ctx.Conn().(*conn)
	c.read(ctx)
	c.request.Line = c.Line
	c.responder.begin(&c.request, ctx.Request.Header.ConnectionClose())
	s.config.Handler.Serve(&c.request, &c.responder)
	c.forgetRequest()
	if !c.Rest(time.Now()) || c.responder.closes || !c.responder.ended {
		ctx.SetConnectionClose()
	}
}

// refuse answers a request that fasthttp could not read. The connection is closed after it.
func refuse(ctx *fasthttp.RequestCtx, err error) {
	status, cause := http.StatusBadRequest, "the request is not valid HTTP/1"
	var small *fasthttp.ErrSmallBuffer
	var netErr net.Error
	switch {
	case errors.As(err, &small):
		status, cause = http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("the URL and headers are longer than %d bytes", maxHeaderBytes)
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		status, cause = http.StatusRequestEntityTooLarge, fmt.Sprintf("the request's body is longer than %d bytes", maxRequestBodyBytes)
	case errors.As(err, &netErr) && netErr.Timeout():
		status, cause = http.StatusRequestTimeout, "the request did not arrive in time"
	}
	c, _ := ctx.Conn().(*conn)
	header, text := front.Refusal(cause)
	c.responder.begin(&front.Request{ArrivedAt: time.Now()}, true)
	c.responder.Start(front.Head{Status: status, Header: header, LengthBytes: int64(len(text))})
	c.responder.Queue(text)
	_, _ = c.responder.End(nil)
}

// quietLogger keeps fasthttp's notes on single connections out of an ordinary log.
type quietLogger struct{ *slog.Logger }

func (l quietLogger) Printf(format string, args ...any) { l.Debug(fmt.Sprintf(format, args...)) }
