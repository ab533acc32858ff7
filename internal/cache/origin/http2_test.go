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
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/lab/shaper"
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
	response, err := c.Do(tb.Context(), method, url, nil, []byte(body))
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
		_, _ = fmt.Fprint(w, r.Proto, " ", r.RequestURI, string(body), r.Header["User-Agent"], r.Header["Accept-Encoding"])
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
			if got, err := readAll(t, c, "POST", server.URL+target, "body"); !strings.HasPrefix(got, want) || !strings.HasSuffix(got, target+"body[] []") {
				t.Errorf("%s: got %q, %v", mode, got, err)
			}
		}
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

func TestHTTP2IsOfferedByDefaultToAFarOriginUnlessThereIsACap(t *testing.T) {
	t.Parallel()
	server, _ := secureOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		_, _ = fmt.Fprint(w, r.Proto)
	})
	url := longLink(t, server.URL, 300*time.Millisecond, 0)
	for capMbps, want := range map[float64]string{0: "HTTP/2.0", 5: "HTTP/1.1"} {
		c := secureClient(t, server, url, origin.Options{Timeout: time.Minute, MaxMbps: capMbps})
		_, _ = readAll(t, c, "GET", url+"/", "") // which shows how far it is
		if got, err := readAll(t, c, "GET", url+"/", ""); got != want {
			t.Errorf("with a cap of %g: %q, %v", capMbps, got, err)
		}
	}
}

// longLink returns the URL of a relay that delays each direction by half a round trip, and a new connection by a whole one.
// Its connections share one rate. It has neither loss nor slow start.
func longLink(b testing.TB, to string, roundTrip time.Duration, mbps float64) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { listener.Close() })
	link := shaper.ConstantLink(mbps)
	carry := func(to, from net.Conn) {
		type packet struct {
			data []byte
			due  time.Time
		}
		inFlight := make(chan packet, 1024)
		go func() {
			defer to.Close()
			for p := range inFlight {
				time.Sleep(time.Until(p.due))
				_, _ = to.Write(p.data)
			}
		}()
		defer close(inFlight)
		for buffer := make([]byte, 4<<10); ; {
			n, err := from.Read(buffer)
			if err != nil || link.Carry(b.Context(), n) != nil {
				return
			}
			inFlight <- packet{slices.Clone(buffer[:n]), time.Now().Add(roundTrip / 2)}
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go func() {
				time.Sleep(roundTrip)
				if far, err := net.Dial("tcp", strings.TrimPrefix(to, "https://")); err == nil {
					go carry(far, near)
					carry(near, far)
				}
			}()
		}
	}()
	return "https://" + listener.Addr().String()
}

// BenchmarkFetchesOnALongLink times six fetches of 250 kB that follow a manifest, as when viewers arrive at an idle edge.
func BenchmarkFetchesOnALongLink(b *testing.B) {
	server, _ := secureOrigin(b, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 250_000)) })
	for _, roundTrip := range []time.Duration{10 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, 600 * time.Millisecond} {
		b.Run(roundTrip.String(), func(b *testing.B) {
			url, tookNS := longLink(b, server.URL, roundTrip, 20), map[string]*atomic.Int64{origin.Never: {}, origin.Always: {}}
			for b.Loop() {
				for mode, total := range tookNS {
					c := secureClient(b, server, url, origin.Options{Timeout: time.Minute, HTTP2: mode})
					_, _ = readAll(b, c, "HEAD", url+"/", "")
					var fetches sync.WaitGroup
					for range 6 {
						fetches.Go(func() {
							startedAt := time.Now()
							if _, err := readAll(b, c, "GET", url+"/", ""); err != nil {
								b.Error(err)
							}
							total.Add(int64(time.Since(startedAt)))
						})
					}
					fetches.Wait()
				}
			}
			b.ReportMetric(float64(tookNS[origin.Always].Load())/float64(tookNS[origin.Never].Load()), "http2/http1-time")
			b.ReportMetric(0, "ns/op")
		})
	}
}
