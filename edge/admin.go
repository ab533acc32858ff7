package edge

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/base/version"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// AdminHandler returns the dashboard, the metrics and the other routes of docs/admin.md.
// Without Config.AdminToken, all but the health checks answer only on loopback.
func (s *Server) AdminHandler() http.Handler {
	backend := admin.Backend{
		Token:     func() string { return s.current.Load().AdminToken },
		Preload:   s.preload,
		Preloaded: s.preloaded,
		Fill:      s.filler.Report,
		Counters:  &s.pipeline.Counters,
		Log:       s.parts.Decisions,
		Board:     s.parts.Board,
		Status:    s.status,
		Titles:    s.titles,
		Problems:  s.problems,
		Plan:      s.parts.Core.Planner.Report,
		Reload:    s.config.Reloader,
		Radio:     s.parts.Radios.Note,
		Purges: map[string]func(string) (int, error){
			"url":    s.PurgeURL,
			"prefix": s.PurgePrefix,
			"title":  s.PurgeTitle,
		},
	}
	if backend.Reload == nil {
		backend.Reload = func() ([]string, error) { return nil, s.Reload() }
	}
	return backend.Handler()
}

func (s *Server) status() admin.Status {
	counters, c := &s.pipeline.Counters, s.current.Load()
	policy := s.pipeline.Settings().Choice.Policy
	stored := s.parts.Cache.Store.Stats()
	configured := c.Policy
	if c.OwnPolicy != nil {
		configured = c.OwnPolicy.Name()
	}
	status := admin.Status{
		Version: version.String(), StartedAt: s.startedAt, Ready: s.parts.Accepting.Err() == nil,
		Policy: policy.Name(), ConfiguredPolicy: configured, Model: modelID(policy), Shadow: c.Shadow,
		CapacityBytes: s.config.CacheBytes, UsedBytes: stored.UsedBytes,
		PinnedBytes: s.parts.Cache.Store.Ledger.PinnedBytes(), MemoryBytes: stored.MemoryBytes, Objects: stored.Objects,
		Connections: s.listeners.Count(), Relayed: s.parts.Cache.Relayed(),
		Watching: s.parts.Board.Watching(), Responses: map[string]int64{},
		CacheHits: counters.Hits.Load(), CacheMisses: counters.Misses.Load(), SentBytes: counters.SentBytes.Load(),
		NotStored: s.parts.Cache.NotStored(), OriginBytes: s.parts.Cache.OriginBytes(),
		OriginErrors: s.parts.Cache.OriginErrors(),
		Evictions:    stored.Evictions, DamagedFiles: stored.Damaged, DroppedDecisions: s.parts.Decisions.Dropped(),
		DroppedAccessLines: s.parts.AccessLog.Dropped(), Video: s.parts.Board.Total(),
		FilledBytes: s.filler.FetchedBytes.Load(),
		Prefetch:    admin.Prefetch{Mode: c.Prefetch, Totals: s.parts.Prefetcher.Budget.Totals()},
	}
	status.Backhaul = s.parts.Cache.Origins.Link.Report()
	status.DeviceTest = s.parts.DeviceTests.Summary(time.Now())
	if c.Trial {
		status.Trial = new(s.parts.Periods.Verdict())
	}
	status.OriginsUp, status.CertificateExpires = s.parts.Cache.Origins.Answering(), certificateExpiry(c.TLS)
	if s.fleet != nil {
		status.Prefetch.Neighbours = s.fleet.Neighbours()
	}
	if s.parts.Series != nil {
		prefetch := &status.Prefetch
		prefetch.Episodes, prefetch.SeriesLessons, prefetch.ForecastLoad = s.parts.Series.Tracker.Figures()
	}
	for class := 2; class < len(counters.ByClass); class++ {
		status.Responses[fmt.Sprintf("%dxx", class)] = counters.ByClass[class].Load()
	}
	return status
}

func (s *Server) titles(limit int) []catalog.TitleReport {
	reports, seen := []catalog.TitleReport{}, map[string]bool{}
	for _, t := range s.parts.Catalog.Titles() {
		if !seen[t.Name] && len(reports) < limit {
			seen[t.Name] = true
			reports = append(reports, s.parts.Catalog.Report(t,
				func(url string) bool { return s.parts.Cache.Store.Has(store.KeyOf(url)) },
				s.parts.Manifests.ReadStored))
		}
	}
	for url, isStored := range s.parts.Cache.Films {
		if len(reports) >= limit {
			break
		}
		if name := s.parts.Keys.Name(url); !seen[name] {
			seen[name] = true
			reports = append(reports, catalog.FilmReport(name, isStored))
		}
	}
	return reports
}

func (s *Server) preload(ctx context.Context, order preload.Order, report func(preload.Progress)) error {
	s.preloads.RLock()
	defer s.preloads.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.parts.Accepting, cancel)()
	err := s.parts.Accepting.Err()
	if err == nil {
		err = s.preloader().Run(ctx, order, report)
	}
	if err != nil && s.parts.Accepting.Err() != nil {
		return errors.New("the edge is shutting down; the same command goes on from where this one got to")
	}
	return err
}

// PurgeURL removes all that is stored for a path or URL, and returns the number of objects.
// In a fleet, every purge is passed on to the other edges.
func (s *Server) PurgeURL(target string) (int, error) { return s.parts.Purger.Purge("url", target) }

// PurgePrefix removes every object whose path or URL starts with prefix.
func (s *Server) PurgePrefix(prefix string) (int, error) {
	return s.parts.Purger.Purge("prefix", prefix)
}

// PurgeTitle removes a title's manifests, init segments and media segments. name is as in the decision log.
func (s *Server) PurgeTitle(name string) (int, error) { return s.parts.Purger.Purge("title", name) }

func (s *Server) preloaded(ctx context.Context, checks bool) []preloads.Title {
	if checks {
		s.parts.Preloads.Check(ctx, s.parts.Cache.Store)
	}
	return s.parts.Preloads.Titles()
}

func (s *Server) preloader() preload.Edge {
	c, parts := s.current.Load(), &s.parts
	return preload.Edge{
		Keys: parts.Keys, Cache: parts.Cache, Guard: parts.Guard, Catalog: parts.Catalog, Manifests: parts.Manifests,
		Preloads: parts.Preloads, Queue: &s.queue, PinLimitBytes: int64(c.PinShare * float64(c.CacheBytes)),
	}
}

// certificateExpiry returns that of the certificate for viewers who name no host, or the zero time.
func certificateExpiry(config *tls.Config) (first time.Time) {
	if config == nil {
		return first
	}
	var certificate *tls.Certificate
	if len(config.Certificates) > 0 {
		certificate = &config.Certificates[0]
	} else if config.GetCertificate != nil {
		// it may expect a connection
		_ = survive.Run(slog.New(slog.DiscardHandler), "", func() {
			certificate, _ = config.GetCertificate(&tls.ClientHelloInfo{})
		})
	}
	if certificate != nil && len(certificate.Certificate) > 0 {
		if leaf, err := x509.ParseCertificate(certificate.Certificate[0]); err == nil {
			return leaf.NotAfter
		}
	}
	return first
}
