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
		Token: s.config.AdminToken, Log: s.log, Board: s.board, Status: s.status, Titles: s.titles, Reload: s.Reload, Radio: s.viewers.noteRadio,
		Purges: map[string]func(string) (int, error){"url": s.PurgeURL, "prefix": s.PurgePrefix, "title": s.PurgeTitle},
	}
	return backend.Handler()
}

func (s *Server) status() admin.Status {
	m, stored := s.models.Load(), s.store.Stats()
	status := admin.Status{
		Version: version.String(), StartedAt: s.startedAt, Ready: s.accepting.Err() == nil,
		Policy: m.policy.Name(), ConfiguredPolicy: s.config.Policy, Model: m.modelID(), Shadow: s.config.Shadow, Split: s.config.Split,
		CapacityBytes: s.config.CacheBytes, UsedBytes: stored.UsedBytes, MemoryBytes: stored.MemoryBytes, Objects: stored.Objects,
		Connections: int(s.http.GetCurrentConcurrency()), Responses: map[string]int64{},
		CacheHits: s.counters.hits.Load(), CacheMisses: s.counters.misses.Load(), SentBytes: s.counters.sentBytes.Load(),
		OriginBytes: s.cache.OriginBytes(), OriginErrors: s.cache.OriginErrors(),
		Evictions: stored.Evictions, DamagedFiles: stored.Damaged, DroppedDecisions: s.log.Dropped(), Video: s.board.Total(),
		Prefetch: admin.Prefetch{Mode: s.config.Prefetch, Totals: s.budget.Totals()},
	}
	if s.fleet != nil {
		status.Prefetch.Neighbours = s.fleet.Neighbours()
	}
	if s.series != nil {
		status.Prefetch.Episodes, status.Prefetch.SeriesLessons, status.Prefetch.ForecastLoad = s.series.tracker.Figures()
	}
	for class := 2; class < len(s.counters.byClass); class++ {
		status.Responses[fmt.Sprintf("%dxx", class)] = s.counters.byClass[class].Load()
	}
	return status
}

func (s *Server) titles(limit int) []catalog.TitleReport {
	reports, seen := []catalog.TitleReport{}, map[string]bool{}
	for _, t := range s.catalog.Titles() {
		if !seen[t.Name] && len(reports) < limit {
			seen[t.Name] = true
			reports = append(reports, s.catalog.Report(t, func(url string) bool { return s.store.Has(store.KeyOf(url)) }))
		}
	}
	return reports
}
