// Package edge is the caching server. It reads a Config, opens the data directory, wires the
// parts together, and reloads and stops them. What happens to a request is in internal/serve/pipeline.
package edge

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/token"
	"github.com/nearhit/nearhit/internal/media/transcode"
	"github.com/nearhit/nearhit/internal/serve/accesslog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/filler"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/front/fast"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/front/std"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
	"github.com/nearhit/nearhit/internal/serve/preloads"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// A Server is one edge. Its methods are safe for concurrent use.
type Server struct {
	config    Config                 // as at the start
	current   atomic.Pointer[Config] // as after the last Reconfigure
	startedAt time.Time
	salt      string

	index     *boltfile.File
	parts     pipeline.Parts
	fleet     *fleet.Member // nil for an edge alone
	pipeline  *pipeline.Pipeline
	queue     background.Queue
	filler    *filler.Filler
	listeners *link.ListenerGroup
	front     *fast.Server

	reloadMu    sync.Mutex // is held while the pipeline's settings change
	fleetPolicy atomic.Pointer[agent.Learned]

	saveFailedAt atomic.Int64 // in Unix seconds

	holding           context.Context // ends with Release
	stopHolding       context.CancelFunc
	stopAccepting     context.CancelFunc
	tasks             *task.Group  // all work that no request waits for to its end
	preloads          sync.RWMutex // each holds it for reading
	shutdown, release sync.Once
}

// prepared is what a Config names, read and checked.
type prepared struct {
	origins *origin.Client
	order   cachepolicy.Order
	models  *modelSet
	series  seriesFiles
	tokens  *token.Rules
}

func (c *Config) prepare() (p prepared, err error) {
	if err = c.checkRanges(); err != nil {
		return p, err
	}
	routes, err := origin.ParseRoutes(c.Origins)
	if err != nil {
		return p, err
	}
	p.origins, err = origin.NewClient(routes, origin.Options{
		Timeout:       c.OriginTimeout,
		Roots:         c.OriginRoots,
		Hosts:         c.OriginHosts,
		Headers:       c.OriginHeaders,
		RedirectHosts: c.RedirectHosts,
		Proxy:         c.OriginProxy,
		HTTP2:         c.OriginHTTP2,
		CapacityMbps:  c.Series.BackhaulMbps,
		MaxMbps:       c.MaxBackhaulMbps,
	})
	if err != nil {
		return p, err
	}
	if p.tokens, err = token.New(c.ViewerParameters, c.ViewerPaths); err != nil {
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
	s := &Server{config: config, startedAt: time.Now(), tasks: task.NewGroup(config.Logger)}
	s.current.Store(&s.config)
	s.parts = pipeline.Parts{
		Keys:        library.NewKeys(p.origins, config.IgnoredParameters, p.tokens),
		Radios:      viewer.NewRadios(),
		DeviceTests: devicetest.NewResults(),
		Periods:     &trial.Periods{},
		Logger:      config.Logger,
	}
	objects, err := s.openData(p)
	if errors.Is(err, boltfile.ErrLocked) {
		return nil, fmt.Errorf(
			"the data directory %s is locked: it is %w; stop that one, or choose another with --data",
			config.DataDir, boltfile.ErrLocked)
	} else if err != nil {
		return nil, err
	}
	if err := s.wire(p, objects); err != nil {
		s.stopAccepting()
		s.listeners.Close()
		s.tasks.Close()
		s.parts.Cache.Close()
		s.parts.AccessLog.Close()
		return nil, errors.Join(err, s.parts.Decisions.Close(), s.index.Close())
	}
	s.startBackground()
	return s, nil
}

// openData makes the parts that are kept on disk.
func (s *Server) openData(p prepared) (*store.Store, error) {
	c, parts := &s.config, &s.parts
	salt, err := datadir.Prepare(c.DataDir)
	if err != nil {
		return nil, err
	}
	s.salt, parts.Viewers = salt, viewer.NewRegistry(salt)
	var ledger *cachepolicy.Ledger
	var planner *plan.Planner
	s.index, err = boltfile.OpenOrReplace(filepath.Join(c.DataDir, "index.db"), c.Logger,
		func(db *bolt.DB) (err error) {
			own := site.New(p.origins.Link.Estimate)
			if err := own.Load(db); err != nil {
				return err
			}
			planner = plan.NewPlanner(own, c.CacheBytes)
			ledger, err = cachepolicy.Load(db, cachepolicy.Config{
				Plan:          planner,
				Order:         p.order,
				CapacityBytes: c.CacheBytes,
				Seed:          uint64(time.Now().UnixNano()),
				Deferred:      true,
			})
			if err != nil {
				return err
			}
			parts.Catalog = catalog.New(catalog.Config{
				Key:         parts.Keys.Of,
				Name:        parts.Keys.Name,
				Tasks:       s.tasks,
				TrustAES128: c.SubstituteAES128,
				Tokens:      parts.Keys.Tokens,
				Read:        func(read func(*bolt.DB) error) error { return s.index.Use(read) },
			})
			parts.Board = decisions.NewBoard(s.startedAt)
			return errors.Join(parts.Catalog.Load(db), parts.Board.Load(db))
		})
	if err != nil {
		return nil, err
	}
	parts.Core = choice.NewCore(planner, ledger, p.models.fitted)
	parts.Catalog.LoadLatest()
	parts.Preloads = preloads.New(filepath.Join(c.DataDir, "titles"), c.Logger)
	objects, err := store.Open(store.Config{
		Dir:           c.DataDir,
		CapacityBytes: c.CacheBytes,
		MemoryBytes:   c.MemoryBytes,
		Ledger:        ledger,
		Logger:        c.Logger,
		Pinned:        parts.Preloads.Load,
	})
	if err == nil {
		parts.Preloads.Recover(objects)
		parts.Decisions, err = decisions.Open(c.DataDir,
			decisions.Retention{MaxAge: c.LogMaxAge, MaxBytes: c.LogMaxBytes}, c.Logger)
	}
	if err != nil {
		_ = s.index.Close()
	}
	return objects, err
}

// wire makes the other parts, each from those before it, and joins the fleet.
func (s *Server) wire(p prepared, objects *store.Store) error {
	c, parts := &s.config, &s.parts
	s.listeners, s.fleet = link.NewListenerGroup(c.listenerRules(), c.ViewerTimeout), s.newMember(objects)
	parts.Accepting, s.stopAccepting = context.WithCancel(context.Background())
	s.holding, s.stopHolding = context.WithCancel(context.Background())
	parts.AccessLog = accesslog.New(c.AccessLog, c.Logger)
	parts.Cache = cache.New(cache.Config{
		Store:          objects,
		Origins:        p.origins,
		Logger:         c.Logger,
		MaxObjectBytes: min(c.MaxObjectBytes, c.CacheBytes/2),
		Policy:         c.cachePolicy(p.tokens),
		Key:            parts.Keys.Of,
		Restarted:      parts.Catalog.Restarted,
		Replaced:       parts.Catalog.Purged,
		Stored:         parts.Catalog.Changed,
		Outdated:       parts.Preloads.NoteOutdated,
	})
	parts.Manifests = library.NewManifests(parts.Keys, parts.Cache, parts.Catalog, s.tasks, library.Forms{
		AskForCMCD:  c.AskForCMCD,
		DropPatches: !c.isPlain(),
		SplitRanges: c.splitsRanges(),
	})
	parts.Guard = guard.New(parts.Cache, s.tasks)
	parts.Shapes = library.NewShapes(parts.Catalog)
	parts.Inquiries = library.NewInquiries(parts.Cache, parts.Shapes, s.tasks)
	parts.Neighbours = library.NewNeighbours(parts.Keys, parts.Cache, s.fleet)
	parts.Purger = library.NewPurger(parts.Keys, parts.Cache, parts.Catalog, parts.Preloads, s.fleet)

	forAhead := ahead.Parts{
		Cache:      parts.Cache,
		Catalog:    parts.Catalog,
		Manifests:  parts.Manifests,
		Neighbours: parts.Neighbours,
		Core:       parts.Core,
		Queue:      &s.queue,
		Tasks:      s.tasks,
	}
	parts.Reader = ahead.NewReader(forAhead)
	parts.Transcoder = ahead.NewTranscoder(forAhead, parts.Shapes, transcode.NewPool(c.FFmpeg, c.Transcoders))
	parts.Prefetcher = ahead.NewPrefetcher(forAhead, parts.Transcoder,
		&prefetch.Budget{RoomBytes: c.CacheBytes / 2, LimitMbps: c.PrefetchMbps}, c.PrefetchByBytes)
	if err := s.openSeries(p.series); err != nil {
		return err
	}
	s.pipeline = pipeline.New(*parts, s.inPeriod(c, c.settings(p.models), time.Now()))
	if err := s.index.Use(s.loadTrial); err != nil {
		c.Logger.Warn("a trial begins anew, because its pairs cannot be read", "error", err)
	}
	s.filler = filler.New(
		filler.Edge{Edge: s.preloader(), Planner: parts.Core.Planner, Episodes: p.series.episodes, Tasks: s.tasks},
		s.fillSettings(c), c.DataDir)
	s.front = fast.New(fast.Config{
		Handler:       s.pipeline,
		ListenerGroup: s.listeners,
		HTTP2:         std.NewHTTP2(s.pipeline, s.listeners, c.Logger).Serve,
		Logger:        c.Logger,
	})
	return s.joinFleet()
}

// Serve answers viewers on listener until [Server.Shutdown], and then returns nil.
func (s *Server) Serve(listener net.Listener) error { return s.front.Serve(listener, false) }

// ServePlain is Serve without TLS, for an edge that has both kinds of port.
func (s *Server) ServePlain(listener net.Listener) error { return s.front.Serve(listener, true) }

// ServeHTTP3 is Serve for a UDP socket, which should have the number of the TLS port. It needs Config.TLS.
func (s *Server) ServeHTTP3(socket net.PacketConn) error {
	return std.ServeHTTP3(s.holding, socket, s.pipeline, s.listeners, sha256.Sum256([]byte("stateless reset "+s.salt)))
}
