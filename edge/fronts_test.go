package edge_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// TestMain has every test speak the version of HTTP in TEST_HTTP: 1, which is the default, 2 or 3.
//
// The edge takes a starved test for a slow link. So a test that depends on what it measures is not parallel, and runs
// before the others.
func TestMain(m *testing.M) {
	edgetest.Front = map[string]func(*config){"2": edgetest.OverHTTP2, "3": edgetest.OverHTTP3}[os.Getenv("TEST_HTTP")]
	if os.Getenv("SOAK") == "" { // each draw of a property goes through a whole edge
		_ = flag.Set("rapid.checks", "25")
	}
	m.Run()
}

// overEach runs a test over each protocol that has TLS. adjust must be given to the rig.
func overEach(t *testing.T, test func(t *testing.T, version int, adjust func(*config))) {
	t.Helper()
	if edgetest.Front != nil {
		return // it has had its turn
	}
	for i, adjust := range []func(*config){edgetest.OverTLS, edgetest.OverHTTP2, edgetest.OverHTTP3} {
		t.Run(fmt.Sprint("HTTP", i+1), func(t *testing.T) {
			t.Parallel()
			test(t, i+1, adjust)
		})
	}
}

func TestEachProtocolCarriesVirtualHitsAndKeepsItsLimits(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, version int, adjust func(*config)) {
		r := startTitles(t, edgetest.Closest, adjust)
		r.Warm(segment(0, 2))
		response, err := r.Open("GET", segment(0, 1))
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		got := reply{Status: response.StatusCode, Header: response.Header, Body: body, Err: err}
		equal(t, "protocol", response.ProtoMajor, version)
		wantRung(t, got, 2)
		if o := r.Decision(got).Outcome; !o.Complete || !o.Measured || o.Bytes != int64(len(body)) {
			t.Errorf("got %+v", o)
		}
		equal(t, "a long header", r.Get("/a", "X-Long", strings.Repeat("a", 20_000)).Status,
			http.StatusRequestHeaderFieldsTooLarge)
		if version == 3 {
			equal(t, "Alt-Svc without TLS", r.Get(r.PlainURL+segment(0, 2)).Header.Get("Alt-Svc"), "")
			r.Client.Transport = &http.Transport{TLSClientConfig: edgetest.Trust(), DisableKeepAlives: true}
			contains(t, "Alt-Svc", r.Get(segment(0, 2), "Host", "edge.test:8443").Header.Get("Alt-Svc"), `h3=":8443"`)
		}
	})
}

func TestBrokenBodyCannotPassForWholeInAnyProtocol(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, _ int, adjust func(*config)) {
		r := start(t, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(noise(1, 100_000))
			panic(http.ErrAbortHandler)
		}, adjust)
		if got := r.Do("GET", "/a.mp4"); got.Err == nil {
			t.Errorf("got status %d and %d bytes", got.Status, len(got.Body))
		}
	})
}

func TestStalledResponseIsDroppedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, _ int, adjust func(*config)) {
		body := noise(1, 40<<20)
		r := start(t, serving(body), adjust, func(c *config) { c.ViewerTimeout = 3 * time.Second })
		stalled, err := r.Open("GET", "/a")
		if err != nil {
			t.Fatal(err)
		}
		defer stalled.Body.Close()
		wantBody(t, r.Get("/b", "Range", "bytes=0-9"), 206, body[:10])
		edgetest.Eventually(t, "the stalled one to be given up", func() bool {
			return r.Status().Responses["2xx"] == 2
		})
		if _, err := io.Copy(io.Discard, stalled.Body); err == nil {
			t.Error("it passed for whole")
		}
	})
}

func TestConnectionLimitAndDrainingHoldInEachProtocol(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, _ int, adjust func(*config)) {
		release, body, got := make(chan struct{}), noise(1, 300_000), make(chan reply)
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			<-release
			serving(body)(w, q)
		}, adjust, func(c *config) { c.MaxConnections = 1 })
		go func() { got <- r.Do("GET", "/a") }()
		edgetest.Eventually(t, "the first request", func() bool { return len(r.Origin.Requests("/a")) == 1 })
		if surplus := r.Apart().Do("GET", "/b"); surplus.Err == nil && surplus.Status != http.StatusServiceUnavailable {
			t.Errorf("a second connection got %d", surplus.Status)
		}
		var stopping sync.WaitGroup
		stopping.Go(func() { _ = r.Shutdown(context.Background()) })
		edgetest.Eventually(t, "draining", func() bool { return !r.Status().Ready })
		close(release)
		wantBody(t, <-got, 200, body)
		stopping.Wait()
	})
}

func TestOnlyAllowedNetworksAreServed(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, version int, adjust func(*config)) {
		campus := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
		loopback := []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
		r := start(t, serving(ten), adjust, func(c *config) { c.AllowedNetworks = loopback })
		wantBody(t, r.Get("/a"), 200, ten)
		reconfigure(t, r, func(c *config) { c.AllowedNetworks = campus })
		equal(t, "on a connection from before", r.Get("/a").Status, 403)
		if got := r.Apart().Do("GET", "/a"); got.Status != 403 && (version != 3 || got.Err == nil) {
			t.Errorf("a new connection got %d, %v", got.Status, got.Err)
		}
		equal(t, "a claim from no proxy", r.Get("/a", "X-Forwarded-For", "10.1.2.3").Status, 403)
		reconfigure(t, r, func(c *config) { c.TrustedProxies = loopback })
		equal(t, "an insider behind a proxy", r.Apart().Get("/a", "X-Forwarded-For", "10.1.2.3").Status, 200)
		equal(t, "an outsider behind it", r.Apart().Get("/a", "X-Forwarded-For", "192.0.2.1").Status, 403)
	})
}

// narrowUDP returns the address of a relay for one client, which passes what comes back through a link with a short
// queue.
func narrowUDP(t *testing.T, to string, link *shaper.Link) string {
	near, err := net.ListenPacket("udp", "127.0.0.1:0")
	far, farErr := net.Dial("udp", to)
	if err != nil || farErr != nil {
		t.Fatal(err, farErr)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	var client atomic.Value
	queue := make(chan []byte, 40)
	go func() {
		for packet := make([]byte, 2000); ; {
			n, from, err := near.ReadFrom(packet)
			if err != nil {
				return
			}
			client.Store(from)
			_, _ = far.Write(packet[:n])
		}
	}()
	go func() {
		defer close(queue)
		for packet := make([]byte, 2000); ; {
			n, err := far.Read(packet)
			if err != nil {
				return
			}
			select {
			case queue <- slices.Clone(packet[:n]):
			default:
			}
		}
	}()
	go func() {
		for packet := range queue {
			_ = link.Carry(t.Context(), len(packet))
			_, _ = near.WriteTo(packet, client.Load().(net.Addr))
		}
	}()
	return near.LocalAddr().String()
}

// throttled returns the URL at which the edge is reached, by that version of HTTP, over a slow link.
func throttled(t *testing.T, r *rig, version int, mbps float64) string {
	t.Helper()
	link := shaper.ConstantLink(mbps)
	if version == 3 {
		return "https://" + narrowUDP(t, strings.TrimPrefix(r.URL, "https://"), link)
	}
	return edgetest.Throttled(t, r.URL, link)
}

func TestDeliveryIsTimedAtTheViewerThoughResponsesShareAConnection(t *testing.T) {
	overEach(t, func(t *testing.T, version int, adjust func(*config)) {
		r := startTitles(t, adjust)
		r.Warm(segment(0, 3), segment(1, 3), segment(2, 3), segment(3, 3), segment(4, 3), synth.Label{Title: 1}.Path())
		base := throttled(t, r, version, 3)
		r.Get(base + synth.ManifestPath(0))
		var errors []float64
		for number := range 5 {
			var audio sync.WaitGroup
			audio.Go(func() {
				time.Sleep(time.Duration(number) * 100 * time.Millisecond)
				r.Do("GET", base+synth.Label{Title: 1}.Path())
			})
			startedAt := time.Now()
			got := r.Get(base + segment(number, 3))
			took := time.Since(startedAt)
			audio.Wait()
			errors = append(errors, math.Abs(r.Decision(got).Outcome.Seconds/took.Seconds()-1))
		}
		slices.Sort(errors)
		t.Logf("the edge's times differ from the viewer's by %.2f", errors)
		if errors[2] > 0.25 {
			t.Error("that is too much")
		}
	})
}

func TestWaitForTheOriginsSampleIsNotTakenForTheViewersLink(t *testing.T) {
	overEach(t, func(t *testing.T, version int, adjust func(*config)) {
		const linkMbps = 2
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			if q.Header.Get("Range") != "" {
				time.Sleep(900 * time.Millisecond)
			}
			titles().ServeHTTP(w, q)
		}, edgetest.Closest, adjust)
		r.Get(synth.ManifestPath(0))
		r.Warm(segment(0, 3), segment(1, 3))
		base := throttled(t, r, version, linkMbps)
		r.Get(base + synth.ManifestPath(0))
		first := r.Decision(r.Get(base + segment(0, 2)))
		if first.ServedKbps != 800 || first.Outcome.Seconds < 1.3 {
			t.Fatalf("want a virtual hit that waited; got %+v", first)
		}
		next := r.Decision(r.Get(base + segment(1, 2)))
		for by, mbps := range map[string]float64{
			"the policy": next.ThroughputMbps,
			"retraining": logged.Download(&first).Mbps(),
		} {
			if mbps < 0.6*linkMbps || mbps > 2*linkMbps {
				t.Errorf("%s takes a link of %d Mbit/s for one of %.2f", by, linkMbps, mbps)
			}
		}
	})
}

func TestSlowViewerGetsTheEndOfAResponseAcrossAShutdown(t *testing.T) {
	t.Parallel()
	overEach(t, func(t *testing.T, version int, adjust func(*config)) {
		body := noise(1, 300_000)
		r := start(t, serving(body), adjust)
		base := throttled(t, r, version, 1)
		var stopping sync.WaitGroup
		defer stopping.Wait()
		stopping.Go(func() {
			edgetest.Eventually(t, "the request", func() bool { return len(r.Origin.Requests("/a")) > 0 })
			_ = r.Shutdown(context.Background())
		})
		wantBody(t, r.Do("GET", base+"/a"), 200, body)
	})
}

func TestRigSpeaksTheVersionThatIsAskedFor(t *testing.T) {
	t.Parallel()
	response, err := start(t, serving(ten)).Open("GET", "/a")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	// Reading the variable within a test also keeps `go test` from taking one version's result for another's.
	equal(t, "version", fmt.Sprint(response.ProtoMajor), cmp.Or(os.Getenv("TEST_HTTP"), "1"))
}

// A mutable socket loses what is sent once it is mute, as that of a killed process does.
type mutable struct {
	net.PacketConn
	mute atomic.Bool
}

func (m *mutable) WriteTo(p []byte, to net.Addr) (int, error) {
	if m.mute.Load() {
		return len(p), nil
	}
	return m.PacketConn.WriteTo(p, to)
}

func TestHTTP3ViewerLearnsAtOnceOfARestart(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.OverHTTP3)
	address := "127.0.0.1:0"
	serve := func() (*mutable, chan error) {
		socket, err := net.ListenPacket("udp", address)
		if err != nil {
			t.Fatal(err)
		}
		m, ended, server := &mutable{PacketConn: socket}, make(chan error, 1), r.Server
		go func() { ended <- server.ServeHTTP3(m) }()
		address = socket.LocalAddr().String()
		return m, ended
	}
	socket, ended := serve()
	secure := edgetest.Trust()
	secure.NextProtos = []string{http3.NextProtoH3}
	conn, err := quic.DialAddr(t.Context(), address, secure, &quic.Config{MaxIdleTimeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+address+synth.ManifestPath(0), nil)
	viewer := new(http3.Transport).NewClientConn(conn)
	ask := func() error {
		response, err := viewer.RoundTrip(request)
		if err == nil {
			_, err = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
		return err
	}
	if err := ask(); err != nil {
		t.Fatal(err)
	}
	socket.mute.Store(true)
	r.Stop()
	<-ended
	r.Run()
	serve()
	_ = ask()
	<-conn.Context().Done()
	if cause := context.Cause(conn.Context()); !errors.As(cause, new(*quic.StatelessResetError)) {
		t.Errorf("the connection ended with %v", cause)
	}
}
