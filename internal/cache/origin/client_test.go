package origin_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/origin"
)

func ok(body string) string {
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
}

// A site writes raw bytes. answer gets the path and how many requests the connection has had before.
type site struct {
	*origin.Client
	url             string
	conns, requests atomic.Int32
}

func start(
	t *testing.T, secure bool, timeout time.Duration, answer func(conn net.Conn, path string, earlier int),
) *site {
	t.Helper()
	s := &site{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		s.conns.Add(1)
		for earlier, err := 0, error(nil); err == nil; earlier++ {
			s.requests.Add(1)
			answer(conn, r.URL.Path, earlier)
			r, err = http.ReadRequest(bufio.NewReader(buffered))
		}
	}))
	roots := x509.NewCertPool()
	if secure {
		server.StartTLS()
		roots.AddCert(server.Certificate())
	} else {
		server.Start()
	}
	routes, _ := origin.ParseRoutes([]string{server.URL})
	s.Client, _ = origin.NewClient(routes, origin.Options{Timeout: timeout, Roots: roots})
	s.url = server.URL
	t.Cleanup(server.Close)
	t.Cleanup(s.Close)
	return s
}

func (s *site) ask(ctx context.Context, method, path string) (string, error) {
	response, err := s.Do(ctx, method, s.url+path, nil)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

func (s *site) want(t *testing.T, method, path, want string) {
	t.Helper()
	if got, err := s.ask(t.Context(), method, path); got != want || err != nil {
		t.Fatalf("%s %s: got %.40q, %v; want %.40q", method, path, got, err, want)
	}
}

func TestConnectionIsReusedOnlyAfterACleanEnd(t *testing.T) {
	long := strings.Repeat("x", 100_000)
	for name, c := range map[string]struct {
		method, text, want string
		conns              int32
	}{
		"length": {"GET", ok("a"), "a", 1},
		"long":   {"GET", ok(long), long, 1},
		"empty":  {"GET", ok(""), "", 1},
		"head":   {"HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", "", 1},
		"chunks": {
			"GET", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX: y\r\n\r\n", "a", 1,
		},
		"early hints":       {"GET", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + ok("a"), "a", 1},
		"close":             {"GET", "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\na", "a", 2},
		"HTTP/1.0":          {"GET", "HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\na", "a", 2},
		"a second response": {"GET", ok("a") + ok("stray"), "a", 2},
		"a body after HEAD": {"HEAD", ok("stray"), "", 2},
		"more than stated":  {"GET", ok(long) + ok("stray"), long, 2},
	} {
		for _, secure := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " TLS=", secure), func(t *testing.T) {
				written := make(chan struct{}, 2)
				s := start(t, secure, time.Minute, func(conn net.Conn, path string, _ int) {
					_, _ = io.WriteString(conn, map[string]string{"/first": c.text, "/next": ok("next")}[path])
					written <- struct{}{}
				})
				s.want(t, c.method, "/first", c.want)
				<-written
				s.want(t, "GET", "/next", "next")
				if s.conns.Load() != c.conns {
					t.Errorf("%d connections, want %d", s.conns.Load(), c.conns)
				}
			})
		}
	}
}

func TestHalfReadConnectionIsNotReused(t *testing.T) {
	s := start(t, false, time.Minute, func(conn net.Conn, path string, _ int) {
		_, _ = io.WriteString(conn,
			map[string]string{"/half": "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", "/next": ok("next")}[path])
	})
	response, err := s.Do(t.Context(), "GET", s.url+"/half", nil)
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	s.want(t, "GET", "/next", "next")
	if s.conns.Load() != 2 {
		t.Errorf("%d connections, want 2", s.conns.Load())
	}
}

func TestARequestIsRepeatedWhenAnIdleConnectionEnds(t *testing.T) {
	s := start(t, false, time.Minute, func(conn net.Conn, _ string, earlier int) {
		if earlier > 0 {
			_ = conn.Close()
		}
		_, _ = io.WriteString(conn, ok("a"))
	})
	for _, method := range []string{"GET", "GET", "GET"} {
		s.want(t, method, "/", "a")
	}
	if got := s.requests.Load(); got != 5 {
		t.Errorf("the origin saw %d requests", got)
	}
}

func TestUnusableAnswerNamesItsCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                      "stopped sending",
		"HTTP/1.1 200 OK\r\nEt": "stopped sending",
		ok("abc")[:39]:          "stopped sending",
		"SSH-2.0\r\n":           "malformed",
		"HTTP/1.1 101 Switching Protocols\r\n\r\n":                            "status 101",
		"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 70_000) + "\r\n\r\n":   "longer than 65536 bytes",
		strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 3000) + ok("a"):       "longer than 65536 bytes",
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab": "Content-Length",
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			timeout := time.Minute
			if want == "stopped sending" {
				timeout = 3 * time.Second
			}
			s := start(t, false, timeout, func(conn net.Conn, _ string, _ int) { _, _ = io.WriteString(conn, text) })
			if _, err := s.ask(t.Context(), "GET", "/"); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%.40q gave %v", text, err)
			}
		})
	}
}

func TestCancellingEndsAWait(t *testing.T) {
	for _, text := range []string{"", ok("abc")[:39]} {
		ctx, cancel := context.WithCancel(t.Context())
		s := start(t, true, time.Hour, func(conn net.Conn, _ string, _ int) {
			_, _ = io.WriteString(conn, text)
			time.AfterFunc(50*time.Millisecond, cancel)
		})
		if _, err := s.ask(ctx, "GET", "/"); !errors.Is(err, context.Canceled) {
			t.Errorf("after %q: %v", text, err)
		}
	}
}

func TestRefusalOfABodyThatIsNeverReadComesThrough(t *testing.T) {
	t.Parallel()
	s := start(t, false, 3*time.Second, func(conn net.Conn, _ string, _ int) {
		_, _ = io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
		<-t.Context().Done()
	})
	upload := origin.Upload{Reader: bytes.NewReader(make([]byte, 32<<20)), SizeBytes: 32 << 20}
	response, err := s.Relay(t.Context(), "POST", s.url+"/", nil, upload)
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	if response.StatusCode != http.StatusRequestEntityTooLarge {
		t.Error(response.Status)
	}
}
