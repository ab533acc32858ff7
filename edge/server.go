// Package edge is the caching server: a request's way from the player to the
// store or the origin, and back.
//
// handler.go sorts requests. A video segment of a known title goes on to
// segment.go, which asks package agent how to answer, and ends in delivery.go,
// which scores and logs it. Every response leaves through reply.go.
// prefetch.go, series.go, transcode.go and fleet.go are the other ways by which a segment gets here.
package edge

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/transcode"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

const (
	maxHeaderBytes      = 16 << 10 // with the request line
	maxRequestBodyBytes = 1 << 20
	idleTimeout         = 75 * time.Second
	indexFlushInterval  = 5 * time.Second
)

// A Server is one edge. Its methods are safe for concurrent use.
type Server struct {
	config    Config
	instance  string // tells this process from others, in Via and in request ids
	salt      string
	startedAt time.Time

	index   *bolt.DB
	ledger  *cachepolicy.Ledger
	store   *store.Store
	origins *origin.Client
	cache   *cache.Cache
	catalog *catalog.Catalog
	agent   *agent.Agent
	log     *decisions.Log

	reloadMu  sync.Mutex
	models    atomic.Pointer[modelSet]
	guard     trial.Guard
	viewers   viewerTables
	shapes    shapeTable
	manifests manifestTables

	wishes      chan wish
	budget      prefetch.Budget
	series      *seriesPrefetcher // nil if off
	transcoder  *transcode.Pool
	made        *lru.Table[store.Key, made]
	originWait  atomic.Int64  // nanoseconds until the origin's first byte, smoothed
	fleet       *fleet.Member // nil for an edge alone
	fleetPolicy atomic.Pointer[agent.Learned]

	http      *fasthttp.Server
	tracker   link.Tracker
	board     *decisions.Board
	counters  counters
	accessLog *accessLog

	accepting     context.Context // ends when Shutdown begins
	stopAccepting context.CancelFunc
	stop          context.CancelFunc
	background    sync.WaitGroup
	shutdown      sync.Once
}

// prepared is what a Config names, read and checked.
type prepared struct {
	routes *origin.Routes
	order  cachepolicy.Order
	models *modelSet
	series seriesFiles
}

func (c *Config) prepare() (p prepared, err error) {
	if err = c.checkRanges(); err != nil {
		return p, err
	}
	if p.routes, err = origin.ParseRoutes(c.Origins); err != nil {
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
	s := &Server{
		config: config, instance: strings.ToLower(rand.Text()[:8]), startedAt: time.Now(),
		origins: origin.NewClient(p.routes, config.OriginTimeout, config.OriginRoots),
		viewers: newViewerTables(), shapes: newShapeTable(), manifests: newManifestTables(),
		board: decisions.NewBoard(time.Now()), accessLog: newAccessLog(config.AccessLog),
		wishes: make(chan wish, maxWishes), budget: prefetch.Budget{RoomBytes: config.CacheBytes / 2, LimitMbps: config.PrefetchMbps},
		transcoder: transcode.NewPool(config.FFmpeg, config.Transcoders), made: lru.New[store.Key, made](madeBytes, nil),
	}
	if err := s.openData(p.order); errors.Is(err, boltfile.ErrLocked) {
		return nil, fmt.Errorf("the data directory %s is locked: it is %w; stop that one, or choose another with --data", config.DataDir, boltfile.ErrLocked)
	} else if err != nil {
		return nil, err
	}
	s.models.Store(p.models)
	s.agent = agent.New(s.ledger, p.models.regressors, agent.DefaultReward())
	s.cache = cache.New(cache.Config{
		Store: s.store, Origins: s.origins, Logger: config.Logger, MaxObjectBytes: min(config.MaxObjectBytes, config.CacheBytes/2),
		Defaults: httpcache.Defaults{Lifetime: config.DefaultLifetime, StaleIfError: config.StaleIfError}, Stored: s.stored,
	})
	s.http = &fasthttp.Server{
		Handler: s.handle, ErrorHandler: refuse, Logger: quietLogger{config.Logger},
		Concurrency: config.MaxConnections, ReadBufferSize: maxHeaderBytes, MaxRequestBodySize: maxRequestBodyBytes,
		ReadTimeout: config.ViewerTimeout, IdleTimeout: idleTimeout, CloseOnShutdown: true,
		NoDefaultServerHeader: true, NoDefaultContentType: true, DisablePreParseMultipartForm: true, SecureErrorLogMessage: true,
	}
	if err = s.openSeries(p.series); err == nil {
		err = s.joinFleet()
	}
	if err != nil {
		s.cache.Close()
		return nil, errors.Join(err, s.log.Close(), s.index.Close())
	}
	s.accepting, s.stopAccepting = context.WithCancel(context.Background())
	s.startBackground()
	return s, nil
}

func (s *Server) openData(order cachepolicy.Order) (err error) {
	c := &s.config
	if s.salt, err = datadir.Prepare(c.DataDir); err != nil {
		return err
	}
	s.index, err = boltfile.OpenOrReplace(filepath.Join(c.DataDir, "index.db"), c.Logger, func(db *bolt.DB) (err error) {
		if s.ledger, err = cachepolicy.Load(db, cachepolicy.Config{Order: order, CapacityBytes: c.CacheBytes, Seed: uint64(time.Now().UnixNano())}); err != nil {
			return err
		}
		s.catalog = catalog.New(s.cacheKey, func(url string) string { return withoutTokens(s.origins.Name(url)) })
		return s.catalog.Load(db)
	})
	if err != nil {
		return err
	}
	s.store, err = store.Open(store.Config{Dir: c.DataDir, CapacityBytes: c.CacheBytes, MemoryBytes: c.MemoryBytes, Ledger: s.ledger, Logger: c.Logger})
	if err == nil {
		s.log, err = decisions.Open(c.DataDir, decisions.Retention{MaxAge: c.LogMaxAge, MaxBytes: c.LogMaxBytes}, c.Logger)
	}
	if err != nil {
		_ = s.index.Close()
	}
	return err
}

// cacheKey is the one way from a URL to its key, for requests, manifests, prefetches and purges.
func (s *Server) cacheKey(url string) string { return s.withoutIgnored(s.origins.Own(url)) }

func (s *Server) withoutIgnored(address string) string {
	return manifest.WithoutParameters(address, func(name string) bool {
		return name == "CMCD" || slices.Contains(s.config.IgnoredParameters, name)
	})
}

// stored is told of each object that has been put in the store.
func (s *Server) stored(url string, _ int64) { s.catalog.Changed(url) }

func (s *Server) startBackground() {
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	every := func(interval time.Duration, work func(now time.Time) error) {
		s.background.Go(func() {
			ticker := time.NewTicker(interval)
			defer ticker.Stop()
			for failing := false; ; {
				select {
				case <-ctx.Done():
					return
				case <-ticker.C:
				}
				err := work(time.Now())
				if err != nil && !failing {
					s.config.Logger.Error("cannot save to the data directory; serving goes on", "error", err)
				}
				failing = err != nil
			}
		})
	}
	every(link.PollInterval, func(now time.Time) error {
		s.tracker.Poll(now, false)
		return nil
	})
	every(decisions.FlushInterval, func(now time.Time) error { return errors.Join(s.log.Flush(now), s.accessLog.flush()) })
	every(indexFlushInterval, func(time.Time) error { return s.flushIndex() })
	every(decisions.TickInterval, func(now time.Time) error {
		s.board.Tick(now, s.cache.OriginBytes())
		s.checkGuard(now)
		s.series.tick(now)
		s.budget.Sweep(unixSec(now))
		return nil
	})
	s.background.Go(func() { s.planPrefetches(ctx) })
	if s.series != nil {
		s.background.Go(func() { s.series.run(ctx) })
	}
	s.background.Go(func() {
		for _, err := range s.origins.Unreachable(ctx) {
			if ctx.Err() == nil {
				s.config.Logger.Error("cannot reach an origin; check --origin. Cached objects are served meanwhile", "error", err)
			}
		}
	})
}

func (s *Server) flushIndex() error {
	return boltfile.Guard(func() error { return errors.Join(s.ledger.Flush(s.index), s.catalog.Flush(s.index), s.series.flush()) })
}

// Serve answers viewers on listener until [Server.Shutdown], and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	wrapped := &link.Listener{Listener: listener, TLS: s.config.TLS, SendTimeout: s.config.ViewerTimeout, Tracker: &s.tracker}
	// fasthttp's Shutdown misses a listener that it has not been given yet.
	defer context.AfterFunc(s.accepting, func() { _ = listener.Close() })()
	return s.http.Serve(wrapped)
}

// Shutdown lets the responses in progress finish until ctx ends, and then saves and closes everything.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.shutdown.Do(func() {
		s.stopAccepting()
		if drainErr := s.http.ShutdownWithContext(ctx); drainErr != nil && ctx.Err() != nil {
			s.config.Logger.Warn("cutting off the responses that are still in progress")
		}
		s.stop()
		s.cache.Close()
		if s.fleet != nil {
			s.fleet.Close()
		}
		s.background.Wait()
		s.tracker.Poll(time.Now(), true)
		if err = s.flushIndex(); err == nil {
			err = s.store.MarkClean()
		}
		err = errors.Join(err, s.accessLog.flush(), s.log.Close(), s.index.Close())
	})
	return err
}
