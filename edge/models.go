package edge

import (
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/throughput"
)

// A modelSet is what decides at one time.
type modelSet struct {
	policy     agent.Policy
	regressors *throughput.Regressors
	predictor  predict.Model
}

func (m *modelSet) modelID() string {
	if learned, ok := m.policy.(*agent.Learned); ok {
		return learned.ModelID()
	}
	return ""
}

func (c *Config) loadModels() (*modelSet, error) {
	m := &modelSet{}
	var err error
	if m.policy, err = models.Policy(c.ModelPath); err != nil {
		return nil, err
	}
	if c.Policy != "a3c" {
		if m.policy, err = agent.Written(c.Policy); err != nil {
			return nil, err
		}
	}
	if c.Prefetch == prefetch.Predict {
		if m.predictor, err = models.Predictor(c.PredictorPath); err != nil {
			return nil, err
		}
	}
	m.regressors, err = models.Regressors(c.RegressorsDir)
	return m, err
}

// Reload reads the model files again and, if all are usable, puts them to work.
// After an error the old ones go on. It also undoes a fallback of the guard.
// A model that has been published to the fleet wins over Config.ModelPath.
func (s *Server) Reload() error {
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	m, err := s.config.loadModels()
	if err != nil {
		s.config.Logger.Error("the models were not reloaded; the old ones go on", "error", err)
		return err
	}
	if published := s.fleetPolicy.Load(); published != nil && s.config.Policy == "a3c" {
		m.policy = published
	}
	s.models.Store(m)
	s.agent.SetRegressors(m.regressors)
	s.config.Logger.Info("reloaded the models", "policy", m.policy.Name(), "model", m.modelID())
	return nil
}

func (s *Server) checkGuard(now time.Time) {
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	shortfall, worse := s.guard.Worse(now)
	m := *s.models.Load()
	if !worse || m.policy.Name() == "exact" {
		return
	}
	next := "rule"
	if m.policy.Name() == next {
		next = "exact"
	}
	s.config.Logger.Error("the policy's viewers do clearly worse; falling back until the next reload", "from", m.policy.Name(), "to", next, "qoe_shortfall", shortfall)
	m.policy = written(next)
	s.models.Store(&m)
}

func written(name string) agent.Policy {
	policy, _ := agent.Written(name) // the names are constants
	return policy
}

// standIn answers while the origin is down.
var standIn = written("closest")

// A shadow asks a policy, notes the answer, and fetches.
type shadow struct {
	agent.Policy
	chosen        int
	probabilities [agent.MaxOptions]float64
}

// Choose gives the fetch all probability, for eviction must follow what is served.
func (s *shadow) Choose(obs *agent.Observation) int {
	s.chosen = s.Policy.Choose(obs)
	for i := range obs.Options {
		s.probabilities[i], obs.Options[i].Probability = obs.Options[i].Probability, 0
	}
	obs.Options[0].Probability = 1
	return 0
}

// restore puts the policy's own probabilities back, for the log.
func (s *shadow) restore(obs *agent.Observation) {
	for i := range obs.Options {
		obs.Options[i].Probability = s.probabilities[i]
	}
}
