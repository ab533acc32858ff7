package edge

import (
	"bytes"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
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
	l := s.library
	l.Fleet = fleet.New(fleet.Config{
		Settings: settings, Dir: s.config.DataDir, Logger: s.config.Logger, Log: s.parts.Decisions,
		Holdings: l.Store.Keys(), Open: l.OpenForNeighbour, OnModel: s.takeFleetModel,
		OnPurge: func(kind, target string) { _, _ = l.PurgeHere(kind, target) }, // a title may be unknown here
	})
	l.Store.OnChange = l.Fleet.Note
	return l.Fleet.Join()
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
