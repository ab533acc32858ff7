package edge

import (
	"fmt"
	"net/http"

	"github.com/nearhit/nearhit/internal/base/version"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

// AdminHandler returns the dashboard, the metrics and the other routes of docs/admin.md.
// Without Config.AdminToken, all but the health checks answer only on loopback.
func (s *Server) AdminHandler() http.Handler {
	backend := admin.Backend{
		Token: s.config.AdminToken, Log: s.parts.Decisions, Board: s.parts.Board, Status: s.status, Titles: s.titles, Reload: s.Reload, Radio: s.parts.Viewers.NoteRadio,
		Purges: map[string]func(string) (int, error){"url": s.PurgeURL, "prefix": s.PurgePrefix, "title": s.PurgeTitle},
	}
	return backend.Handler()
}

func (s *Server) status() admin.Status {
	l, counters := s.library, &s.pipeline.Counters
	policy, stored := s.pipeline.Settings().Policy, l.Store.Stats()
	status := admin.Status{
		Version: version.String(), StartedAt: s.startedAt, Ready: s.parts.Accepting.Err() == nil,
		Policy: policy.Name(), ConfiguredPolicy: s.config.Policy, Model: modelID(policy), Shadow: s.config.Shadow, Split: s.config.Split,
		CapacityBytes: s.config.CacheBytes, UsedBytes: stored.UsedBytes, MemoryBytes: stored.MemoryBytes, Objects: stored.Objects,
		Connections: s.front.Connections(), Responses: map[string]int64{},
		CacheHits: counters.Hits.Load(), CacheMisses: counters.Misses.Load(), SentBytes: counters.SentBytes.Load(),
		NotStored: l.Cache.NotStored(), OriginBytes: l.Cache.OriginBytes(), OriginErrors: l.Cache.OriginErrors(),
		Evictions: stored.Evictions, DamagedFiles: stored.Damaged, DroppedDecisions: s.parts.Decisions.Dropped(), DroppedAccessLines: s.parts.AccessLog.Dropped(), Video: s.parts.Board.Total(),
		Prefetch: admin.Prefetch{Mode: s.config.Prefetch, Totals: s.parts.Prefetcher.Budget.Totals()},
	}
	if l.Fleet != nil {
		status.Prefetch.Neighbours = l.Fleet.Neighbours()
	}
	if s.parts.Series != nil {
		status.Prefetch.Episodes, status.Prefetch.SeriesLessons, status.Prefetch.ForecastLoad = s.parts.Series.Tracker.Figures()
	}
	for class := 2; class < len(counters.ByClass); class++ {
		status.Responses[fmt.Sprintf("%dxx", class)] = counters.ByClass[class].Load()
	}
	return status
}

func (s *Server) titles(limit int) []catalog.TitleReport {
	reports, seen := []catalog.TitleReport{}, map[string]bool{}
	for _, t := range s.library.Catalog.Titles() {
		if !seen[t.Name] && len(reports) < limit {
			seen[t.Name] = true
			reports = append(reports, s.library.Catalog.Report(t, func(url string) bool { return s.library.Store.Has(store.KeyOf(url)) }))
		}
	}
	return reports
}

// PurgeURL removes all that is stored for a path or URL, and returns the number of objects.
// In a fleet, every purge is passed on to the other edges.
func (s *Server) PurgeURL(target string) (int, error) { return s.library.Purge("url", target) }

// PurgePrefix removes every object whose path or URL starts with prefix.
func (s *Server) PurgePrefix(prefix string) (int, error) { return s.library.Purge("prefix", prefix) }

// PurgeTitle removes a title's manifests, init segments and media segments. name is as in the decision log.
func (s *Server) PurgeTitle(name string) (int, error) { return s.library.Purge("title", name) }
