// Package memnet serves HTTP over pipes in memory, on which a synctest bubble can wait.
package memnet

import (
	"context"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/origin"
)

type listener struct {
	conns  chan net.Conn
	closed <-chan struct{}
	close  func()
}

func (l listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l listener) Close() error { l.close(); return nil }
func (listener) Addr() net.Addr { return &net.TCPAddr{} }

// Origin returns a client whose one origin, http://origin, is the handler. Both end with the test.
func Origin(tb testing.TB, handler http.Handler) *origin.Client {
	tb.Helper()
	open, shut := context.WithCancel(context.Background())
	l := listener{make(chan net.Conn), open.Done(), shut}
	server := &http.Server{Handler: handler}
	go func() { _ = server.Serve(l) }()
	tb.Cleanup(func() { _ = server.Close() })
	routes, _ := origin.ParseRoutes([]string{"http://origin"})
	client, err := origin.NewClient(routes, origin.Options{
		Timeout: time.Minute,
		Dial: func(context.Context, string, string) (net.Conn, error) {
			near, far := net.Pipe()
			l.conns <- far
			return near, nil
		},
	})
	if err != nil {
		tb.Fatal(err)
	}
	return client
}
