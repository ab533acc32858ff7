package edge

import (
	"cmp"
	"slices"

	"github.com/nearhit/nearhit/internal/base/setting"
	"github.com/nearhit/nearhit/internal/serve/filler"
)

// Reconfigure puts other settings to work, and reads the models again. Connections and responses in progress go on.
// After an error, nothing has changed. needRestart has the flags of `nearhit serve` whose
// changes have been left out, because they need a restart. The logs and the Reloader stay as they are too.
func (s *Server) Reconfigure(config Config) (needRestart []string, err error) {
	s.reloadMu.Lock()
	defer s.reloadMu.Unlock()
	if err := config.checkRanges(); err != nil {
		return nil, err
	}
	needRestart = config.keepFixed(&s.config)
	config.TLS = cmp.Or(config.TLS, s.current.Load().TLS)
	p, err := config.prepare()
	if err != nil {
		return nil, err
	}
	s.parts.Cache.Origins.Adopt(p.origins)
	if !slices.Equal(config.Origins, s.current.Load().Origins) ||
		!slices.Equal(config.OriginHosts, s.current.Load().OriginHosts) {
		s.parts.Manifests.ForgetRenderings()
	}
	s.parts.Cache.SetPolicy(config.cachePolicy(p.tokens))
	if s.parts.Series != nil {
		s.parts.Series.Tracker.SetCapacity(config.Series.BackhaulMbps)
	}
	s.listeners.SetRules(config.listenerRules())
	s.useModels(&config, p.models)
	s.filler.Set(s.fillSettings(&config))
	config.Origins = slices.Clone(config.Origins)
	config.OriginHosts = slices.Clone(config.OriginHosts)
	s.current.Store(&config)
	return needRestart, nil
}

// keepFixed gives the settings that need a restart their values from the start, and returns the flags of those that had
// changed.
func (c *Config) keepFixed(start *Config) []string {
	statedMbps := c.Series.BackhaulMbps
	c.Series.BackhaulMbps = start.Series.BackhaulMbps // it is the one setting of that group that can change
	changed := setting.KeepFixed(c, start)
	c.Series.BackhaulMbps = statedMbps
	if c.splitsRanges() && !start.splitsRanges() { // an edge that starts as a plain cache splits none
		changed = append(changed, "split-ranges")
	}
	if (c.TLS == nil) != (start.TLS == nil) {
		changed, c.TLS = append(changed, "tls-cert"), nil // an edge with TLS goes on with its latest certificates
	}
	return changed
}

// fillSettings takes a Config that has been checked, and is in use.
func (s *Server) fillSettings(c *Config) filler.Settings {
	rules := s.pipeline.Settings().Choice
	settings, _ := c.fillSettings(rules.Plans())
	return settings
}
