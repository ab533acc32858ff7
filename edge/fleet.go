package edge

import (
	"bytes"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

// FleetConfig joins an edge to others that have the same origins. The zero value is an edge alone.
type FleetConfig struct {
	NATS      string `name:"fleet" placeholder:"URL" help:"URLs of the fleet's NATS servers with JetStream, with commas between."`
	ServeNATS string `name:"fleet-serve" placeholder:"ADDR" help:"Run the fleet's NATS in this edge."`
	Listen    string `name:"fleet-listen" placeholder:"ADDR" help:"Address on which neighbours fetch segments."`
	Advertise string `name:"fleet-advertise" placeholder:"URL" help:"The URL by which they reach it, if that is another."`
	Secret    string `name:"fleet-secret" placeholder:"SECRET" help:"The fleet's secret, the same at every edge."`
	Name      string `name:"fleet-name" placeholder:"NAME" help:"This edge's name, which no other may have; by default the address at which neighbours reach it."`
}

// newMember returns nil for an edge alone.
func (s *Server) newMember(objects *store.Store) *fleet.Member {
	c := &s.config
	if c.Fleet.NATS == "" && c.Fleet.ServeNATS == "" {
		return nil
	}
	member := fleet.New(fleet.Config{
		Settings: fleet.Settings(c.Fleet),
		Dir:      c.DataDir,
		Logger:   c.Logger,
		Log:      s.parts.Decisions,
		Holdings: objects.Keys(),
	})
	objects.OnChange = member.Note
	return member
}

func (s *Server) joinFleet() error {
	if s.fleet == nil {
		return nil
	}
	return s.fleet.Join(fleet.Handlers{
		Open: s.parts.Neighbours.Open, OnModel: s.takeFleetModel,
		// a title may be unknown here
		OnPurge: func(kind, target string) { _, _ = s.parts.Purger.PurgeHere(kind, target) },
	})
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
