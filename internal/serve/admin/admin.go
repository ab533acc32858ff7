// Package admin is the operator's side of an edge: health, metrics, the decision
// log, purges and the dashboard. docs/admin.md describes the routes.
package admin

import (
	"context"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/filler"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

//go:embed web
var web embed.FS

// A Backend is the edge that the routes speak of.
type Backend struct {
	Token    func() string
	Log      decisions.Source
	Board    *decisions.Board
	Status   func() Status
	Problems func() []Problem
	Titles   func(limit int) []catalog.TitleReport
	Plan     func(limit int) plan.Report
	Reload   func() (needRestart []string, err error)
	Preload  func(context.Context, preload.Order, func(preload.Progress)) error
	// Preloaded lists the titles as they were last found, or after a new check.
	Preloaded func(ctx context.Context, checks bool) []preloads.Title
	Fill      func(limit int) filler.Report
	Counters  *pipeline.Counters
	Radio     func(netip.Addr, predict.Radio)
	// Purges holds a way to purge for each parameter of that route.
	Purges map[string]func(target string) (int, error)
}

// A Status is an edge's state and counters.
type Status struct {
	Version   string    `json:"version"`
	StartedAt time.Time `json:"started_at"`
	Ready     bool      `json:"ready"`
	Policy    string    `json:"policy"`
	// ConfiguredPolicy differs from Policy after the guard has fallen back.
	ConfiguredPolicy string `json:"configured_policy"`
	Model            string `json:"model"`
	Shadow           bool   `json:"shadow"`
	// Trial is what a trial by periods has shown since the start.
	Trial              *trial.Verdict     `json:"trial,omitempty"`
	Backhaul           backhaul.Report    `json:"backhaul"`
	DeviceTest         devicetest.Summary `json:"device_test"`
	OriginsUp          map[string]bool    `json:"origins_up"`
	CertificateExpires time.Time          `json:"certificate_expires,omitzero"`

	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	PinnedBytes   int64 `json:"pinned_bytes"`
	MemoryBytes   int64 `json:"memory_bytes"`
	Objects       int   `json:"objects"`
	Watching      int64 `json:"watching"` // viewers who have asked for video in the last 20 to 40 seconds
	Connections   int   `json:"connections"`
	Relayed       int64 `json:"relayed"` // uploads, WebSockets and streams of events that are under way

	Responses          map[string]int64 `json:"responses"`  // by class of status: 2xx to 5xx
	NotStored          map[string]int64 `json:"not_stored"` // responses, by reason
	CacheHits          int64            `json:"cache_hits"`
	CacheMisses        int64            `json:"cache_misses"`
	SentBytes          int64            `json:"sent_bytes"`
	OriginBytes        int64            `json:"origin_bytes"`
	FilledBytes        int64            `json:"filled_bytes"`
	OriginErrors       int64            `json:"origin_errors"`
	Evictions          uint64           `json:"evictions"`
	DamagedFiles       uint64           `json:"damaged_files"`
	DroppedDecisions   uint64           `json:"dropped_decisions"`
	DroppedAccessLines uint64           `json:"dropped_access_lines"`
	Video              decisions.Sums   `json:"video"`
	Prefetch           Prefetch         `json:"prefetch"`
}

// A Problem is something that is wrong now, or was in the last five minutes.
type Problem struct {
	Kind   string `json:"kind"`
	Urgent bool   `json:"urgent"` // viewers are harmed, or soon will be
	Text   string `json:"text"`
	Advice string `json:"advice,omitempty"`
}

// Prefetch counts what was got from elsewhere than a viewer's own miss at the origin.
type Prefetch struct {
	Mode string `json:"mode"`
	prefetch.Totals
	Neighbours int `json:"neighbours"`
	// Episodes have been prefetched, and SeriesLessons are the steps between episodes that the learner has seen.
	Episodes      int64   `json:"episodes"`
	SeriesLessons int64   `json:"series_lessons"`
	ForecastLoad  float64 `json:"forecast_load"` // as a share of the backhaul
}

// Handler returns all routes.
func (b *Backend) Handler() http.Handler {
	guarded := http.NewServeMux()
	pages, _ := fs.Sub(web, "web") // it is embedded
	guarded.Handle("GET /", http.FileServerFS(pages))
	guarded.Handle("GET /metrics", b.metricsHandler())
	guarded.HandleFunc("GET /api/v1/status", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, b.Status())
	})
	guarded.HandleFunc("GET /api/v1/problems", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, map[string][]Problem{"problems": b.Problems()})
	})
	guarded.HandleFunc("GET /api/v1/timeline", b.timeline)
	guarded.HandleFunc("GET /api/v1/titles", b.titles)
	guarded.HandleFunc("GET /api/v1/plan", func(w http.ResponseWriter, r *http.Request) {
		if most, ok := limit(w, r, 20, 1000); ok {
			writeJSON(w, http.StatusOK, b.Plan(most))
		}
	})
	guarded.HandleFunc("GET /api/v1/fill", func(w http.ResponseWriter, r *http.Request) {
		if most, ok := limit(w, r, 20, 1000); ok {
			writeJSON(w, http.StatusOK, b.Fill(most))
		}
	})
	guarded.HandleFunc("GET /api/v1/decisions", b.decisions)
	guarded.HandleFunc("GET /api/v1/decisions/{id}", b.decision)
	guarded.HandleFunc("GET /api/v1/summary", b.summary)
	guarded.HandleFunc("GET /api/v1/preloaded", func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, http.StatusOK, preloaded{b.Preloaded(r.Context(), r.FormValue("check") != "false")})
	})
	guarded.HandleFunc("POST /api/v1/preload", b.preload)
	guarded.HandleFunc("POST /api/v1/purge", b.purge)
	guarded.HandleFunc("POST /api/v1/radio", b.radio)
	guarded.HandleFunc("POST /api/v1/reload", b.reload)

	open := http.NewServeMux()
	open.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("ok\n")) })
	open.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !b.Status().Ready {
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
			return
		}
		_, _ = w.Write([]byte("ready\n"))
	})
	open.Handle("/", b.authorised(http.NewCrossOriginProtection().Handler(guarded)))
	return open
}

func (b *Backend) authorised(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		if _, password, ok := r.BasicAuth(); ok {
			token = password
		}
		switch wanted := b.Token(); {
		// The Host is checked because a web page can point a name of its own at 127.0.0.1.
		case wanted == "" && (!IsLoopback(r.Host) || !IsLoopback(r.RemoteAddr)):
			writeError(w, http.StatusForbidden, "without --admin-token, the admin routes answer only on localhost")
		case wanted != "" && subtle.ConstantTimeCompare([]byte(token), []byte(wanted)) != 1:
			w.Header().Set("WWW-Authenticate", `Basic realm="nearhit: any name, and the admin token as the password"`)
			writeError(w, http.StatusUnauthorized,
				"the admin token is missing or wrong; pass --admin-token, or send it as a bearer token")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// IsLoopback reports whether an address, with or without a port, is this machine's alone.
func IsLoopback(address string) bool {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	ip, err := netip.ParseAddr(strings.Trim(address, "[]"))
	return strings.EqualFold(address, "localhost") || (err == nil && ip.IsLoopback())
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client has left
}

type failure struct {
	Error string `json:"error"`
}

func writeError(w http.ResponseWriter, status int, cause string) {
	writeJSON(w, status, failure{cause})
}
