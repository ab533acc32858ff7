// Package edge is the caching server. It reads a Config, opens the data directory, wires the
// parts together, and reloads and stops them. What happens to a request is in internal/serve/pipeline.
package edge

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/transcode"
	"github.com/nearhit/nearhit/internal/serve/accesslog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/front/fast"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/front/std"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A Server is one edge. Its methods are safe for concurrent use.
type Server struct {
	config    Config                 // as at the start
	current   atomic.Pointer[Config] // as after the last Reconfigure
	startedAt time.Time

	index    *bolt.DB
	library  *library.Library
	parts    pipeline.Parts
	pipeline *pipeline.Pipeline
	door     *link.Door
	front    *fast.Server

	reloadMu    sync.Mutex // is held while the pipeline's settings change
	fleetPolicy atomic.Pointer[agent.Learned]

	saveFailedAt atomic.Int64 // in Unix seconds

	stopAccepting  context.CancelFunc
	stopBackground context.CancelFunc
	background     sync.WaitGroup
	preloads       sync.RWMutex // each holds it for reading
	shutdown       sync.Once
}

// prepared is what a Config names, read and checked.
type prepared struct {
	origins *origin.Client
	order   cachepolicy.Order
	models  *modelSet
	series  seriesFiles
}

func (c *Config) prepare() (p prepared, err error) {
	if err = c.checkRanges(); err != nil {
		return p, err
	}
	routes, err := origin.ParseRoutes(c.Origins)
	if err != nil {
		return p, err
	}
	if p.origins, err = origin.NewClient(routes, origin.Options{
		Timeout: c.OriginTimeout, Roots: c.OriginRoots, Hosts: c.OriginHosts, Headers: c.OriginHeaders, RedirectHosts: c.RedirectHosts, Proxy: c.OriginProxy,
		HTTP2: c.OriginHTTP2, MaxMbps: c.MaxBackhaulMbps,
	}); err != nil {
		return p, err
	}
	if p.order, err = cachepolicy.ParseOrder(c.Eviction); err != nil {
		return p, err
	}
	if p.series, err = c.Series.load(); err != nil {
		return p, err
	}
	p.models, err = c.loadModels()
	return p, err
}

// New loads the models and opens the data directory, which it holds until [Server.Shutdown].
func New(config Config) (*Server, error) {
	p, err := config.prepare()
	if err != nil {
		return nil, err
	}
	s := &Server{config: config, startedAt: time.Now(), library: library.New(library.Config{
		Origins: p.origins, IgnoredParameters: slices.Clone(config.IgnoredParameters), AskForCMCD: config.AskForCMCD, Logger: config.Logger,
		SplitRanges: config.splitsRanges(),
	})}
	s.current.Store(&s.config)
	if err := s.openData(p.order); errors.Is(err, boltfile.ErrLocked) {
		return nil, fmt.Errorf("the data directory %s is locked: it is %w; stop that one, or choose another with --data", config.DataDir, boltfile.ErrLocked)
	} else if err != nil {
		return nil, err
	}
	if err := s.wire(p); err != nil {
		s.stopAccepting()
		s.door.Close()
		s.library.Cache.Close()
		s.parts.AccessLog.Close()
		return nil, errors.Join(err, s.parts.Decisions.Close(), s.index.Close())
	}
	s.startBackground()
	return s, nil
}

func (s *Server) openData(order cachepolicy.Order) error {
	c, l := &s.config, s.library
	salt, err := datadir.Prepare(c.DataDir)
	if err != nil {
		return err
	}
	s.parts.Viewers = viewer.NewRegistry(salt)
	var ledger *cachepolicy.Ledger
	s.index, err = boltfile.OpenOrReplace(filepath.Join(c.DataDir, "index.db"), c.Logger, func(db *bolt.DB) (err error) {
		if ledger, err = cachepolicy.Load(db, cachepolicy.Config{Order: order, CapacityBytes: c.CacheBytes, Seed: uint64(time.Now().UnixNano()), Deferred: true}); err != nil {
			return err
		}
		l.Catalog = catalog.New(l.Key, l.Name, c.Logger)
		l.Catalog.TrustAES128 = c.SubstituteAES128
		s.parts.Board = decisions.NewBoard(s.startedAt)
		return errors.Join(l.Catalog.Load(db), s.parts.Board.Load(db))
	})
	if err != nil {
		return err
	}
	l.Store, err = store.Open(store.Config{Dir: c.DataDir, CapacityBytes: c.CacheBytes, MemoryBytes: c.MemoryBytes, Ledger: ledger, Logger: c.Logger})
	if err == nil {
		s.parts.Decisions, err = decisions.Open(c.DataDir, decisions.Retention{MaxAge: c.LogMaxAge, MaxBytes: c.LogMaxBytes}, c.Logger)
	}
	if err != nil {
		_ = s.index.Close()
	}
	return err
}

// wire makes the parts that keep nothing on disk, and joins the fleet.
func (s *Server) wire(p prepared) error {
	c, l, parts := &s.config, s.library, &s.parts
	s.door = link.NewDoor(c.doorRules(), c.ViewerTimeout)
	l.Agent = agent.New(l.Store.Ledger, p.models.regressors, agent.DefaultReward())
	l.Agent.SetBackhaulLimit(c.MaxBackhaulMbps)
	l.Cache = cache.New(cache.Config{
		Store: l.Store, Origins: l.Origins, Logger: c.Logger, MaxObjectBytes: min(c.MaxObjectBytes, c.CacheBytes/2),
		Policy: c.cachePolicy(), Key: l.Key, Restarted: l.Catalog.Restarted, Replaced: l.FileChanged,
		Stored: func(url string, _ int64) { l.Catalog.Changed(url) },
	})
	parts.Library, parts.Guard, parts.AccessLog = l, &trial.Guard{}, accesslog.New(c.AccessLog, c.Logger)
	parts.Accepting, s.stopAccepting = context.WithCancel(context.Background())
	parts.Transcoder = ahead.NewTranscoder(l, transcode.NewPool(c.FFmpeg, c.Transcoders))
	parts.Prefetcher = ahead.NewPrefetcher(l, parts.Transcoder, &prefetch.Budget{RoomBytes: c.CacheBytes / 2, LimitMbps: c.PrefetchMbps}, c.PrefetchByBytes)
	if err := s.openSeries(p.series); err != nil {
		return err
	}
	s.pipeline = pipeline.New(*parts, c.settings(p.models))
	s.front = fast.New(fast.Config{Handler: s.pipeline, Door: s.door, HTTP2: std.NewHTTP2(s.pipeline, s.door, c.Logger).Serve, Logger: c.Logger})
	return s.joinFleet()
}

// Serve answers viewers on listener until [Server.Shutdown], and then returns nil.
func (s *Server) Serve(listener net.Listener) error { return s.front.Serve(listener, false) }

// ServePlain is Serve without TLS, for an edge that has both kinds of port.
func (s *Server) ServePlain(listener net.Listener) error { return s.front.Serve(listener, true) }

// ServeHTTP3 is Serve for a UDP socket, which should have the number of the TLS port. It needs Config.TLS.
func (s *Server) ServeHTTP3(socket net.PacketConn) error {
	return std.ServeHTTP3(socket, s.pipeline, s.door)
}

// Shutdown lets the responses in progress finish until ctx ends, and cuts off those that have not. It then saves and closes everything.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.shutdown.Do(func() {
		l := s.library
		s.stopAccepting()
		drained := s.door.Close()
		select {
		case <-drained:
		case <-ctx.Done():
			s.config.Logger.Warn("cutting off the responses that are still in progress")
			s.door.AbortAll()
		}
		s.stopBackground()
		l.Cache.Close() // this also frees the requests that wait for an origin
		<-drained
		s.preloads.Lock()
		defer s.preloads.Unlock()
		if l.Fleet != nil {
			l.Fleet.Close()
		}
		s.background.Wait()
		s.door.Poll(true)
		s.tickBoard(time.Now())
		if err = s.flushIndex(); err == nil {
			err = l.Store.MarkClean()
		}
		s.parts.AccessLog.Close()
		err = errors.Join(err, s.parts.Decisions.Close(), s.index.Close())
	})
	return err
}
