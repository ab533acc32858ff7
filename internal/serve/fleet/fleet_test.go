package fleet

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

func TestStreamsThatFillASmallServerAreUsedAgain(t *testing.T) {
	nats, err := server.NewServer(&server.Options{
		Host:              "127.0.0.1",
		Port:              server.RANDOM_PORT,
		JetStream:         true,
		JetStreamMaxStore: 1400 << 20,
		StoreDir:          t.TempDir(),
		NoSigs:            true,
		NoLog:             true,
	})
	if err != nil {
		t.Fatal(err)
	}
	defer nats.Shutdown()
	nats.Start()
	if !nats.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	for try := range 2 {
		if err := PublishModel(t.Context(), nats.ClientURL(), "", []byte("a model")); err != nil {
			t.Errorf("try %d: %v", try, err)
		}
	}
}

func TestForgottenPurgesCountForEveryOlderObject(t *testing.T) {
	var p purges
	before := time.Now().Add(-time.Second)
	for range maxPurges {
		p.Distrust(func(url string) bool { return url == "purged" })
	}
	if !p.purgedSince("purged", before) || p.purgedSince("other", before) {
		t.Error("a remembered purge must count for its own objects alone")
	}
	p.Distrust(func(string) bool { return false })
	if !p.purgedSince("other", before) || p.purgedSince("purged", time.Now().Add(time.Second)) {
		t.Error("a forgotten purge must count for all that is older, and for nothing newer")
	}
}

// A valve swallows what is written while it is shut.
type valve struct {
	io.Writer
	shut *atomic.Bool
}

func (v valve) Write(p []byte) (int, error) {
	if v.shut.Load() {
		return len(p), nil
	}
	return v.Writer.Write(p)
}

// relay returns an address that leads to target, and from which nothing comes back while shut is set.
func relay(t *testing.T, target string, shut *atomic.Bool) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := net.Dial("tcp", target); err == nil {
				go func() { _, _ = io.Copy(far, near); far.Close() }()
				go func() { _, _ = io.Copy(valve{near, shut}, far); near.Close() }()
			}
		}
	}()
	return listener.Addr().String()
}

func join(t *testing.T, s Settings) *Member {
	t.Helper()
	s.Listen, s.Secret = "127.0.0.1:0", "at least 16 characters"
	dir, logger := t.TempDir(), slog.New(slog.DiscardHandler)
	log, err := decisions.Open(dir, decisions.Retention{MaxAge: time.Hour, MaxBytes: 1e6}, logger)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	m := New(Config{Settings: s, Dir: dir, Logger: logger, Log: log, Holdings: func(func(cachepolicy.Key) bool) {}})
	if err := m.Join(Handlers{
		Open:    func(_, _ string) *cache.Entry { return nil },
		OnModel: func([]byte) {},
	}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func TestNeighboursAreKeptWhileNATSIsSilent(t *testing.T) {
	t.Parallel()
	var shut atomic.Bool
	first := join(t, Settings{ServeNATS: "127.0.0.1:0"})
	second := join(t, Settings{NATS: "nats://" + relay(t, first.embedded.Addr().String(), &shut)})
	for deadline := time.Now().Add(time.Minute); first.Neighbours()+
		second.Neighbours() < 2; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the two did not meet")
		}
	}
	if want := strings.TrimPrefix(second.Advertise, "https://"); second.Name != want {
		t.Errorf("it is named %q, not by its address %q, which no other edge can have", second.Name, want)
	}
	shut.Store(true)
	time.Sleep(patience + 3*beat)
	if second.Neighbours() != 1 {
		t.Error("it took its own deafness for its neighbour's end")
	}
}

func TestLargestModelCanBePublished(t *testing.T) {
	t.Parallel()
	m := join(t, Settings{ServeNATS: "127.0.0.1:0"})
	err := PublishModel(t.Context(), "nats://"+m.embedded.Addr().String(), m.Secret, make([]byte, 16<<20))
	if err != nil {
		t.Error(err)
	}
}

func TestLinksAreEncryptedAndClosedToStrangers(t *testing.T) {
	t.Parallel()
	m := join(t, Settings{ServeNATS: "127.0.0.1:0"})
	natsAddress := m.embedded.Addr().String()
	for secret, isMember := range map[string]bool{m.Secret: true, "another secret, as long": false} {
		id, err := identityOf(secret)
		if err != nil {
			t.Fatal(err)
		}
		client := newClient(id)
		client.Transport.(*http.Transport).TLSClientConfig.VerifyConnection = nil // a stranger trusts anyone
		response, err := client.Get(m.Advertise + "/v1/object?url=none")
		if err == nil {
			_ = response.Body.Close()
		}
		publishErr := PublishModel(t.Context(), natsAddress, secret, []byte("a model"))
		if (err == nil) != isMember || (publishErr == nil) != isMember {
			t.Errorf("with %q: %v, and %v", secret, err, publishErr)
		}
	}
	if response, err := http.Get("http://" + m.Name + "/v1/object?url=none"); err == nil {
		_ = response.Body.Close()
		if response.StatusCode != http.StatusBadRequest {
			t.Errorf("without TLS: %s", response.Status)
		}
	}
	conn, err := net.Dial("tcp", natsAddress)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if greeting, _ := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(greeting, `"tls_required":true`) {
		t.Errorf("NATS says %s", greeting)
	}
}
