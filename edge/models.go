package edge

import (
	"os"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
)

// A modelSet is what decides at one time.
type modelSet struct {
	policy    agent.Policy
	fitted    choice.Fitted
	predictor predict.Model
}

func modelID(policy agent.Policy) string {
	if learned, ok := policy.(*agent.Learned); ok {
		return learned.ModelID()
	}
	return ""
}

func (c *Config) loadModels() (*modelSet, error) {
	m := &modelSet{}
	var err error
	if m.policy, err = models.Policy(c.modelPath()); err != nil {
		return nil, err
	}
	if c.OwnPolicy != nil {
		m.policy = c.OwnPolicy
	} else if c.Policy != "a3c" {
		if m.policy, err = agent.Written(c.Policy); err != nil {
			return nil, err
		}
	}
	if c.Prefetch == prefetch.Predict {
		if m.predictor, err = models.Predictor(c.PredictorPath); err != nil {
			return nil, err
		}
	}
	m.fitted.Controls, m.fitted.Regressors, err = models.TuningOf(m.policy)
	if err == nil && (m.fitted.Regressors == nil || c.RegressorsDir != "") {
		m.fitted.Regressors, err = models.Regressors(c.RegressorsDir)
	}
	return m, err
}

// modelPath prefers the operator's model to the site's own, and that to the built-in one.
func (c *Config) modelPath() string {
	if _, err := os.Stat(models.SitePath(c.DataDir)); c.ModelPath == "" && err == nil {
		return models.SitePath(c.DataDir)
	}
	return c.ModelPath
}

// Reload reads the model files again and, if all are usable, puts them to work.
// After an error the old ones go on. It also undoes a fallback of the guard.
// A model that has been published to the fleet wins over Config.ModelPath.
func (s *Server) Reload() error {
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	c := s.current.Load()
	m, err := c.loadModels()
	if err != nil {
		s.config.Logger.Error("the models were not reloaded; the old ones go on", "error", err)
		return err
	}
	s.useModels(c, m)
	s.config.Logger.Info("reloaded the models", "policy", m.policy.Name(), "model", modelID(m.policy))
	return nil
}

// useModels needs reloadMu.
func (s *Server) useModels(c *Config, m *modelSet) {
	if published := s.fleetPolicy.Load(); published != nil && c.Policy == "a3c" && c.OwnPolicy == nil {
		m.policy = published
	}
	if s.pipeline.Settings().Choice.Policy.Name() != m.policy.Name() || c.TrialPeriod != s.current.Load().TrialPeriod {
		s.parts.Periods.Reset()
	}
	s.pipeline.SetSettings(s.inPeriod(c, c.settings(m), time.Now()))
	s.parts.Core.SetFitted(m.fitted)
}
