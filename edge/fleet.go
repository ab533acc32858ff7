package edge

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

// FleetConfig joins an edge to others that have the same origins. The zero value is an edge alone.
type FleetConfig struct {
	NATS      string // the URLs of NATS servers with JetStream, with commas between
	ServeNATS string // an address on which to run one in this process
	Listen    string // the address on which neighbours fetch
	Advertise string // the URL by which they reach it; by default made from Listen
	Secret    string // the same at every edge
	Name      string // by default the host's name and the port
}

func (s *Server) joinFleet() error {
	settings := fleet.Settings(s.config.Fleet)
	if settings.NATS == "" && settings.ServeNATS == "" {
		return nil
	}
	s.fleet = fleet.New(fleet.Config{
		Settings: settings, Dir: s.config.DataDir, Logger: s.config.Logger, Log: s.log,
		Holdings: s.ledger.Sizes, Open: s.openForNeighbour, OnModel: s.takeFleetModel,
		OnPurge: func(kind, target string) { _, _ = s.purgeHere(kind, target) }, // a title may be unknown here
	})
	s.store.OnChange = s.fleet.Note
	return s.fleet.Join()
}

// openForNeighbour passes over what varies by any field but Origin, the only one that is known of the neighbour's viewer.
func (s *Server) openForNeighbour(url, origin string) *cache.Entry {
	unknown := func(f httpcache.Field) bool { return !strings.EqualFold(f.Name, "Origin") }
	e := s.cache.Peek(s.requestLike(url, httpcache.Header{{Name: "Origin", Value: origin}}))
	if e != nil && (slices.ContainsFunc(e.Response.Vary, unknown) || e.Response.Status != http.StatusOK || e.Response.Staleness(time.Now()) >= 0) {
		e.Close()
		return nil
	}
	return e
}

func (s *Server) nearby(key store.Key) bool { return s.fleet != nil && s.fleet.Holds(key) }

func (s *Server) distrustNeighbours(url string) {
	if s.fleet != nil {
		s.fleet.Distrust(func(other string) bool { return other == url })
	}
}

// tryNeighbours makes r ask a neighbour before the origin, and reports whether one has announced it.
func (s *Server) tryNeighbours(r *cache.Request) bool {
	url, key := r.URL, r.URLKey()
	if d := &r.Directives; d.NoCache || d.MaxAge == 0 || !s.nearby(key) {
		return false
	}
	r.Neighbour = func(ctx context.Context, header httpcache.Header) (*http.Response, error) {
		return s.fleet.Fetch(ctx, key, url, header.Get("Origin"))
	}
	return true
}

// borrow stores a neighbour's copy here. It never goes to the origin.
func (g *segment) borrow(url string) {
	r := g.requestLike(url, g.borrowedHeader())
	if r.Place, r.Background, r.NeighbourOnly = g.Place, true, true; g.tryNeighbours(r) {
		_, _ = g.cache.Fill(r) // the caller finds it stored, or not
	}
}

func (s *Server) takeFleetModel(file []byte) {
	model, err := a3c.Read(bytes.NewReader(file))
	var learned *agent.Learned
	if err == nil {
		learned, err = agent.NewLearned(model)
	}
	if err != nil {
		s.config.Logger.Error("the fleet's model is unusable; the old one goes on", "error", err)
		return
	}
	if old := s.fleetPolicy.Swap(learned); old == nil || old.ModelID() != learned.ModelID() {
		_ = s.Reload() // it logs the outcome
	}
}
