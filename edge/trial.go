package edge

import (
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
)

// inPeriod returns the settings as a trial by periods has them now.
func (s *Server) inPeriod(c *Config, settings pipeline.Settings, now time.Time) pipeline.Settings {
	if !c.Trial {
		return settings
	}
	period, treated, settled := trial.Schedule{PeriodSec: c.TrialPeriod.Seconds(), Secret: s.salt}.At(clock.SteadySec(now))
	if settings.Period, settings.Viewers.Group = 0, decisions.Control; treated {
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
	shortfall, worse := 0.0, false
	if settings.Period != before.Period && settings.Period == 0 && c.Guard { // one has ended
		verdict := s.parts.Periods.Verdict()
		shortfall, worse = -verdict.Lead, verdict.Harms
	}
	if from := settings.Choice.Policy.Name(); worse && from != "exact" {
		next := map[bool]string{false: "rule", true: "exact"}[from == "rule"]
		s.config.Logger.Error("the policy's viewers do clearly worse; falling back until the next reload", "from", from, "to", next, "qoe_shortfall", shortfall)
		settings.Choice.Policy, _ = agent.Written(next) // both names are known
		s.parts.Periods.Reset()
	} else if settings.Period == before.Period && settings.Viewers.Group == before.Viewers.Group {
		return
	}
	s.pipeline.SetSettings(settings)
}
