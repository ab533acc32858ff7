package fast

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// echo answers with what it was asked, in two pieces. The length is unknown at /unknown, and the body breaks off at
// /broken.
type echo struct{}

func (echo) Serve(request *front.Request, r front.Responder) {
	var body []byte
	if request.Body != nil {
		body, _ = io.ReadAll(request.Body)
	}
	text := []byte(request.Method + " " + request.Target + " " + request.Header.Get("Cookie") + string(body))
	head := front.Head{
		Status:      http.StatusOK,
		Header:      httpcache.Header{{Name: "X-Text", Value: "a\r\nInjected: b"}},
		LengthBytes: int64(len(text)),
	}
	var cause error
	if request.Target == "/broken" {
		cause = io.ErrUnexpectedEOF
	}
	if request.Target == "/unknown" || cause != nil {
		head.LengthBytes = -1
	}
	if r.Start(head) {
		r.Queue(text[:3])
		r.Queue(text[3:])
	}
	_, _ = r.End(cause)
}

func exchange(t *testing.T, requests string) *bufio.Reader {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := New(Config{
		Handler:       echo{},
		ListenerGroup: link.NewListenerGroup(link.Rules{MaxConnections: 1}, time.Minute),
		Logger:        slog.Default(),
	})
	go func() { _ = s.Serve(listener, true) }()
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { <-s.config.ListenerGroup.Close(); conn.Close() })
	_, _ = io.WriteString(conn, requests)
	return bufio.NewReader(conn)
}

func TestEachFramingLeavesTheConnectionUsable(t *testing.T) {
	steps := []struct {
		request, body string
		status        int
	}{
		{"GET /unknown HTTP/1.1\r\nHost: x\r\n\r\n", "GET /unknown ", 200},
		{"HEAD /unknown HTTP/1.1\r\nHost: x\r\n\r\n", "", 200},
		{"GET /old HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", "GET /old ", 200},
		{"GET http://x/absolute?a HTTP/1.1\r\nHost: x\r\ncookie: a=\"b\";c\r\n\r\n", `GET /absolute?a a="b";c`, 200},
		{"POST /p HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n", "", 100},
		{"hi", "POST /p hi", 200},
		{"nonsense\r\n\r\n", "nearhit: the request is not valid HTTP/1\n", 400},
	}
	all := ""
	for _, step := range steps {
		all += step.request
	}
	responses := exchange(t, all)
	for _, step := range steps {
		method, _, _ := strings.Cut(step.request, " ")
		response, err := http.ReadResponse(responses, &http.Request{Method: method})
		if err != nil {
			t.Fatalf("%q: %v", step.request, err)
		}
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || response.StatusCode != step.status || string(body) != step.body ||
			response.Header.Get("Injected") != "" {
			t.Errorf("%q: got %d %v %q, %v", step.request, response.StatusCode, response.Header, body, err)
		}
	}
}

func TestBrokenBodyCannotPassForWhole(t *testing.T) {
	for _, version := range []string{"1.0", "1.1"} {
		response, err := http.ReadResponse(exchange(t, "GET /broken HTTP/"+version+"\r\nHost: x\r\n\r\n"), nil)
		if err == nil {
			_, err = io.ReadAll(response.Body)
			response.Body.Close()
		}
		if err == nil {
			t.Errorf("HTTP/%s: the viewer saw no error", version)
		}
	}
}
