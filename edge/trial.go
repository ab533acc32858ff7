package edge

import (
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
)

// inPeriod returns the settings as a trial by periods has them now.
func (s *Server) inPeriod(c *Config, settings pipeline.Settings, now time.Time) pipeline.Settings {
	if !c.Trial {
		return settings
	}
	period, treated, settled := trial.Schedule{PeriodSec: c.TrialPeriod.Seconds(), Secret: s.salt}.At(
		clock.SteadySec(now))
	settings.Period, settings.Viewers.Group = 0, decisions.Control
	if treated {
		settings.Viewers.Group = decisions.Treated
	}
	if settled {
		settings.Period = period
	}
	return settings
}

// tickTrial moves on to the next period, and lets the guard fall back.
func (s *Server) tickTrial(now time.Time) {
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	c, before := s.current.Load(), s.pipeline.Settings()
	settings := s.inPeriod(c, before, now)
	if settings.Period == before.Period && settings.Viewers.Group == before.Viewers.Group {
		return
	}
	hasEnded := before.Period != 0
	verdict := s.parts.Periods.Verdict()
	if hasEnded && c.Guard && verdict.Harms && !agent.IsExact(before.Choice.Policy) {
		settings.Choice.Policy = s.fallBack(c, before.Choice.Policy)
		s.parts.Periods.Reset()
		s.config.Logger.Error("the policy's viewers do clearly worse; falling back until the next reload",
			"from", before.Choice.Policy.Name(), "to", settings.Choice.Policy.Name(), "qoe_shortfall", -verdict.Lead)
	}
	s.pipeline.SetSettings(settings)
}

// fallBack goes from a site's own model to the built-in one, from that to the rule, and from the rule to exact.
func (s *Server) fallBack(c *Config, from agent.Policy) agent.Policy {
	if models.IsTuned(from) {
		builtin := *c
		builtin.ModelPath = models.Builtin
		if m, err := builtin.loadModels(); err == nil {
			s.parts.Core.SetFitted(m.fitted)
			return m.policy
		}
	}
	if _, isRule := from.(agent.Rule); !isRule {
		return agent.DefaultRule()
	}
	exact, _ := agent.Written("exact") // the name is known
	return exact
}

// trialSubject tells whether saved pairs belong to the trial that runs now.
func (s *Server) trialSubject() string {
	return fmt.Sprint(s.pipeline.Settings().Choice.Policy.Name(), " ", s.current.Load().TrialPeriod)
}

func (s *Server) loadTrial(db *bolt.DB) error { return s.parts.Periods.Load(db, s.trialSubject()) }

func (s *Server) saveTrial(db *bolt.DB) error { return s.parts.Periods.Flush(db, s.trialSubject()) }
