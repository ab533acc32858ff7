// Package fleet lets edges cooperate through NATS: who is alive, who holds what,
// new models, purges, and one stream of everyone's decisions. Segments themselves go by HTTP.
//
// All that it knows is a hint. Without NATS an edge goes on with the neighbours
// that it knew, and without them, with the origin.
package fleet

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// Settings are the operator's part of a Config.
type Settings struct {
	NATS      string // URLs, with commas between
	ServeNATS string // an address to run a server on
	Listen    string // for neighbours
	Advertise string // the URL by which they reach Listen
	Secret    string
	Name      string
}

// Check reports the first setting that is missing.
func (s Settings) Check() error {
	const minSecret = 16
	switch {
	case s.NATS == "" && s.ServeNATS == "":
		return nil
	case len(s.Secret) < minSecret:
		return fmt.Errorf(
			"a fleet needs a shared secret of at least %d characters; set --fleet-secret or NEARHIT_FLEET_SECRET",
			minSecret)
	}
	host, _, err := net.SplitHostPort(s.Listen)
	if err != nil || (s.Advertise == "" && (host == "" || net.ParseIP(host).IsUnspecified())) {
		return errors.New(
			"neighbours need an address to fetch from; give --fleet-listen HOST:PORT, or add --fleet-advertise URL")
	}
	return nil
}

// Config ties a Member to its edge.
type Config struct {
	Settings
	Dir    string // the edge's data directory
	Logger *slog.Logger
	Log    decisions.Source

	Holdings iter.Seq[cachepolicy.Key]
}

// Handlers are what a member calls when it hears from the others.
type Handlers struct {
	// Open returns what is stored and fresh under a cache key for a viewer with that Origin field, or nil.
	Open    func(url, origin string) *cache.Entry
	OnModel func(file []byte)
	OnPurge func(kind, target string)
}

// A Member is one edge's place in a fleet. It is safe for concurrent use.
type Member struct {
	Config
	Handlers
	neighbours
	purges

	embedded *server.Server
	conn     *nats.Conn
	http     *http.Server
	tasks    *task.Group

	changesMu sync.Mutex
	changes   []byte // of holdings, not yet announced

	lastDecision int64 // the ID of the last one published
}

// New returns a member that has not joined yet.
func New(config Config) *Member {
	return &Member{Config: config, neighbours: newNeighbours(), tasks: task.NewGroup(config.Logger)}
}

// Join starts to work with the fleet. NATS need not be reachable yet.
func (m *Member) Join(handlers Handlers) (err error) {
	m.Handlers = handlers
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	id, err := identityOf(m.Secret)
	if err != nil {
		return err
	}
	m.client = newClient(id)
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", m.Listen)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --fleet-listen", err)
	}
	m.http = &http.Server{
		Handler: http.HandlerFunc(m.serveNeighbour), ErrorLog: slog.NewLogLogger(m.Logger.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: neighbourTimeout, WriteTimeout: neighbourTimeout, IdleTimeout: time.Minute,
	}
	go func() { _ = m.http.Serve(tls.NewListener(listener, id.tlsConfig())) }() // until Close
	address := withoutScheme(cmp.Or(m.Advertise, listener.Addr().String()))
	m.Advertise = "https://" + address
	m.Name = cmp.Or(m.Name, address) // machines made from one image share a host name
	if m.ServeNATS != "" {
		if m.embedded, err = Serve(m.ServeNATS, filepath.Join(m.Dir, "nats"), m.Secret); err != nil {
			return err
		}
		m.NATS = cmp.Or(m.NATS, m.embedded.ClientURL())
	}
	m.conn, err = connect(m.NATS, m.Secret, nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1),
		nats.ReconnectWait(beat/2), nats.IgnoreAuthErrorAbort(),
		nats.NoEcho(), nats.PingInterval(5*beat), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	if err == nil {
		err = m.subscribe()
	}
	if err != nil {
		return err
	}
	m.loadPosition()
	m.tasks.Go("the fleet", m.run)
	return nil
}

// connect uses TLS if the server asks for it, as an edge's own does. It sends the secret as the token, unless the URL
// has credentials.
func connect(urls, secret string, options ...nats.Option) (*nats.Conn, error) {
	id, err := identityOf(secret)
	if err != nil {
		return nil, err
	}
	options = append(options, nats.Name("nearhit"), nats.Token(secret))
	switch {
	case strings.Contains(urls, "tls://"):
		options = append(options, nats.Secure(id.natsConfig(urls)))
	case !strings.Contains(urls, "ws://") && !strings.Contains(urls, "wss://"):
		options = append(options, nats.SetCustomDialer(natsDialer{id.natsConfig(urls)}))
	}
	conn, err := nats.Connect(urls, options...)
	if err != nil {
		return nil, fmt.Errorf("cannot reach NATS: %w; check --fleet and --fleet-secret", err)
	}
	return conn, nil
}

// maxMessageBytes has room for the largest policy model, and its envelope.
const maxMessageBytes = 17 << 20

// Serve runs a NATS server with JetStream in this process.
func Serve(address, dir, secret string) (*server.Server, error) {
	at, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; write --fleet-serve as HOST:PORT", err)
	}
	id, err := identityOf(secret)
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(address)
	s, err := server.NewServer(&server.Options{
		Host:          host,
		Port:          cmp.Or(at.Port, server.RANDOM_PORT),
		Authorization: secret,
		JetStream:     true,
		StoreDir:      dir,
		NoSigs:        true,
		NoLog:         true,
		MaxPayload:    maxMessageBytes,
		TLSConfig:     id.tlsConfig(),
		TLSTimeout:    neighbourTimeout.Seconds(),
	})
	if err != nil {
		return nil, fmt.Errorf("cannot set up NATS: %w", err)
	}
	s.Start()
	if !s.ReadyForConnections(3 * time.Second) {
		s.Shutdown()
		if _, full := datadir.FreeBytes(filepath.Dir(dir)); full {
			return nil, fmt.Errorf(
				"cannot run NATS, because the disk of %s is full; free some space, or lower --cache-size", dir)
		}
		return nil, fmt.Errorf("cannot run NATS on %s; choose another address with --fleet-serve", address)
	}
	return s, nil
}

// Close leaves the fleet.
func (m *Member) Close() {
	m.tasks.Close()
	if m.conn != nil {
		m.conn.Close()
	}
	if m.http != nil {
		_ = m.http.Close()
	}
	if m.embedded != nil {
		m.embedded.Shutdown()
	}
	if m.client != nil {
		m.client.CloseIdleConnections()
	}
}
