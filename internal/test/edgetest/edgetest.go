// Package edgetest runs a real edge and its origin on loopback, for tests.
package edgetest

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

// Virtual is the Cache-Status of a virtual hit.
const Virtual = "nearhit;hit;detail=virtual"

// An Origin is a server that remembers what it was asked.
type Origin struct {
	*httptest.Server

	mu       sync.Mutex
	requests []*http.Request
}

// NewOrigin starts an origin that ends with the test.
func NewOrigin(tb testing.TB, handler http.Handler) *Origin {
	o := &Origin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.requests = append(o.requests, r.Clone(r.Context()))
		o.mu.Unlock()
		handler.ServeHTTP(w, r)
	}))
	tb.Cleanup(o.Kill)
	return o
}

// Kill stops the origin at once.
func (o *Origin) Kill() {
	_ = o.Listener.Close()
	o.CloseClientConnections()
	o.Close()
}

// Requests returns those whose raw path and query contain part.
func (o *Origin) Requests(part string) []*http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(o.requests), func(r *http.Request) bool {
		return !strings.Contains(r.RequestURI, part)
	})
}

// A Rig is an edge in front of an origin.
type Rig struct {
	*edge.Server
	Origin        *Origin
	Config        edge.Config
	URL, AdminURL string
	PlainURL      string // has no TLS, even if URL has
	Client        *http.Client

	tb    testing.TB
	admin *httptest.Server
}

// Closest adjusts a Rig so that any miss is answered with the nearest cached rendition, whoever asks.
// It is for tests of what a virtual hit is made of, and takes no notice of the viewer's bounds.
func Closest(c *edge.Config) { c.Policy = "closest" }

// Start starts both, with the defaults of `nearhit serve` unless adjust says otherwise. They end with the test.
func Start(tb testing.TB, origin http.Handler, adjust ...func(*edge.Config)) *Rig {
	tb.Helper()
	return StartBefore(tb, NewOrigin(tb, origin), adjust...)
}

// StartBefore is Start for an origin that is running.
func StartBefore(tb testing.TB, origin *Origin, adjust ...func(*edge.Config)) *Rig {
	tb.Helper()
	r := &Rig{Origin: origin, Config: edge.DefaultConfig(), tb: tb, Client: &http.Client{
		Timeout:       time.Minute,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	r.Config.Origins = []string{origin.URL}
	r.Config.DataDir = tb.TempDir()
	r.Config.Logger = slog.New(slog.NewTextHandler(tb.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	if Front != nil {
		Front(&r.Config)
	}
	for _, change := range adjust {
		change(&r.Config)
	}
	r.Client.Transport = r.NewTransport()
	r.Run()
	tb.Cleanup(r.Stop)
	return r
}

// Run starts the edge again after Stop, on new ports.
func (r *Rig) Run() {
	r.tb.Helper()
	server, err := edge.New(r.Config)
	if err != nil {
		r.tb.Fatal(err)
	}
	r.Server = server
	r.admin = httptest.NewServer(r.AdminHandler())
	r.PlainURL = "http://" + r.listen(r.ServePlain, false)
	r.AdminURL = r.admin.URL
	r.URL = r.PlainURL
	if r.Config.TLS != nil {
		r.URL = "https://" + r.listen(r.Serve, r.Config.HTTP3)
	}
}

func (r *Rig) listen(serve func(net.Listener) error, withHTTP3 bool) (address string) {
	r.tb.Helper()
	listener, err := new(net.ListenConfig).Listen(r.tb.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		r.tb.Fatal(err)
	}
	if withHTTP3 {
		socket, err := new(net.ListenConfig).ListenPacket(r.tb.Context(), "udp", listener.Addr().String())
		if err != nil { // that port is free only in TCP
			defer listener.Close()
			return r.listen(serve, withHTTP3)
		}
		go func(s *edge.Server) { _ = s.ServeHTTP3(socket) }(r.Server)
	}
	go func() { _ = serve(listener) }()
	return listener.Addr().String()
}

// Stop shuts the edge down.
func (r *Rig) Stop() {
	r.Client.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	r.admin.Close()
	if err := r.Shutdown(ctx); err != nil {
		r.tb.Error(err)
	}
}

// A Reply is a response that has been read to its end, or to Err.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
	Err    error
}

// CacheStatus returns that field.
func (r Reply) CacheStatus() string { return r.Header.Get("Cache-Status") }

// Open sends a request to a path of the edge, or to a URL. fields are names and values in turn.
func (r *Rig) Open(method, target string, fields ...string) (*http.Response, error) {
	if strings.HasPrefix(target, "/") {
		target = r.URL + target
	}
	request, err := http.NewRequestWithContext(r.tb.Context(), method, target, nil)
	if err != nil {
		return nil, err
	}
	for pair := range slices.Chunk(fields, 2) {
		request.Header.Add(pair[0], pair[1])
		if pair[0] == "Host" {
			request.Host = pair[1]
		}
	}
	return r.Client.Do(request)
}

// Do is Open, and reads the response.
func (r *Rig) Do(method, target string, fields ...string) Reply {
	response, err := r.Open(method, target, fields...)
	if err != nil {
		return Reply{Err: err}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, body, err}
}

// Get fails the test unless a whole response arrives.
func (r *Rig) Get(target string, fields ...string) Reply {
	r.tb.Helper()
	reply := r.Do(http.MethodGet, target, fields...)
	if reply.Err != nil {
		r.tb.Fatalf("GET %s: %v", target, reply.Err)
	}
	return reply
}

// Warm puts objects into the cache, by a request that is never answered with another rendition.
func (r *Rig) Warm(paths ...string) {
	r.tb.Helper()
	for _, path := range paths {
		if reply := r.Get(path, "Cache-Control", "max-age=0", "User-Agent", "warmer"); reply.Status != http.StatusOK {
			r.tb.Fatalf("warming %s: status %d", path, reply.Status)
		}
	}
}

// Status returns the edge's counters.
func (r *Rig) Status() (status admin.Status) {
	r.tb.Helper()
	err := json.Unmarshal(r.Get(r.AdminURL+"/api/v1/status", "Authorization", "Bearer "+r.Config.AdminToken).Body,
		&status)
	if err != nil {
		r.tb.Fatal(err)
	}
	return status
}

// Decisions waits until the log has at least so many selected records, and returns all, in the order of their requests.
func (r *Rig) Decisions(atLeast int, f decisions.Filter) (records []decisions.Record) {
	r.tb.Helper()
	Eventually(r.tb, "the decisions to be logged", func() bool {
		var err error
		records, err = decisions.Page(r.tb.Context(), admin.Client{Address: r.AdminURL, Token: r.Config.AdminToken}, f,
			100_000)
		if err != nil {
			r.tb.Fatal(err)
		}
		return len(records) >= atLeast
	})
	slices.Reverse(records)
	// the log has them as they ended
	slices.SortStableFunc(records, func(a, b decisions.Record) int { return a.Time.Compare(b.Time) })
	return records
}

// Decision returns the record of a reply.
func (r *Rig) Decision(of Reply) decisions.Record {
	r.tb.Helper()
	return r.Decisions(1, decisions.Filter{RequestID: of.Header.Get("X-Request-Id")})[0]
}

// Eventually waits for a condition. Its limit is only there to end a test that has failed.
func Eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s", what)
		}
	}
}
