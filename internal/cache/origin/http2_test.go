package origin_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/origin"
)

func secureOrigin(tb testing.TB, handler http.HandlerFunc) (server *httptest.Server, connections *atomic.Int32) {
	server, connections = httptest.NewUnstartedServer(handler), &atomic.Int32{}
	server.EnableHTTP2, server.TLS = true, &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.StartTLS()
	tb.Cleanup(server.Close)
	return server, connections
}

func secureClient(tb testing.TB, server *httptest.Server, url string, options origin.Options) *origin.Client {
	options.Roots = x509.NewCertPool()
	options.Roots.AddCert(server.Certificate())
	routes, _ := origin.ParseRoutes([]string{url})
	c, err := origin.NewClient(routes, options)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(c.Close)
	return c
}

func readAll(tb testing.TB, c *origin.Client, method, url, body string) (string, error) {
	send := func() (*http.Response, error) { return c.Do(tb.Context(), method, url, nil) }
	if body != "" {
		upload := origin.Upload{Reader: strings.NewReader(body), SizeBytes: int64(len(body))}
		send = func() (*http.Response, error) { return c.Relay(tb.Context(), method, url, nil, upload) }
	}
	response, err := send()
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err
}

func TestHTTP2SharesAConnectionAndFailsAsHTTP1Does(t *testing.T) {
	t.Parallel()
	server, connections := secureOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = fmt.Fprint(w, r.Proto, " ", r.RequestURI, string(body), r.Header["User-Agent"],
			r.Header["Accept-Encoding"])
		_ = http.NewResponseController(w).Flush()
		switch r.URL.Path {
		case "/stalls":
			<-r.Context().Done()
		case "/breaks":
			panic(http.ErrAbortHandler)
		}
	})
	for mode, want := range map[string]string{origin.Never: "HTTP/1.1", origin.Always: "HTTP/2.0"} {
		c := secureClient(t, server, server.URL, origin.Options{Timeout: 2 * time.Second, HTTP2: mode})
		for _, target := range []string{"/a%2Fb|c?x=%2f", "//a|b?"} {
			got, err := readAll(t, c, "POST", server.URL+target, "body")
			if !strings.HasPrefix(got, want) || !strings.HasSuffix(got, target+"body[] []") {
				t.Errorf("%s: got %q, %v", mode, got, err)
			}
		}
		_, _ = readAll(t, c, "GET", server.URL+"/", "")
		before := connections.Load()
		if _, err := readAll(t, c, "GET", server.URL+"/stalls", ""); !errors.Is(err, origin.ErrTimeout) {
			t.Errorf("%s: a stall gave %v", mode, err)
		}
		if _, err := readAll(t, c, "GET", server.URL+"/breaks", ""); err == nil {
			t.Errorf("%s: a broken body passed for whole", mode)
		}
		if mode == origin.Always && connections.Load() != before {
			t.Error("a failed fetch cost the others their connection")
		}
		server.CloseClientConnections()
		if _, err := readAll(t, c, "GET", server.URL+"/a", ""); err != nil {
			t.Errorf("%s: after the origin hung up: %v", mode, err)
		}
	}
}

func TestFetchesDoNotShareAConnectionByDefault(t *testing.T) {
	t.Parallel()
	const fetches = 4
	var begun sync.WaitGroup
	begun.Add(fetches)
	server, connections := secureOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		begun.Done()
		begun.Wait()
		_, _ = fmt.Fprint(w, r.Proto)
	})
	c := secureClient(t, server, server.URL, origin.Options{Timeout: time.Minute, HTTP2: origin.Auto})
	var ended sync.WaitGroup
	for range fetches {
		ended.Go(func() {
			if got, err := readAll(t, c, "GET", server.URL+"/", ""); got != "HTTP/1.1" {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
	ended.Wait()
	if connections.Load() != fetches {
		t.Errorf("%d connections for %d fetches at once", connections.Load(), fetches)
	}
}
