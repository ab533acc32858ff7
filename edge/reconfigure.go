package edge

import (
	"cmp"
	"slices"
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
	l := s.library
	l.Origins.Adopt(p.origins)
	if !slices.Equal(config.Origins, s.current.Load().Origins) || !slices.Equal(config.OriginHosts, s.current.Load().OriginHosts) {
		l.ForgetRenderings()
	}
	l.Cache.SetPolicy(config.cachePolicy())
	l.Agent.SetBackhaulLimit(config.MaxBackhaulMbps)
	s.door.SetRules(config.doorRules())
	s.useModels(&config, p.models)
	config.Origins, config.OriginHosts = slices.Clone(config.Origins), slices.Clone(config.OriginHosts)
	s.current.Store(&config)
	return needRestart, nil
}

// keep gives a setting back its value from the start, and notes its flag if that is a change.
func keep[T comparable](changed *[]string, flag string, setting *T, atStart T) {
	if *setting != atStart {
		*changed, *setting = append(*changed, flag), atStart
	}
}

// keepFixed is keep for each setting that shapes the data directory or a part that runs by itself.
func (c *Config) keepFixed(start *Config) (changed []string) {
	keep(&changed, "data", &c.DataDir, start.DataDir)
	keep(&changed, "cache-size", &c.CacheBytes, start.CacheBytes)
	keep(&changed, "memory-size", &c.MemoryBytes, start.MemoryBytes)
	keep(&changed, "max-object-size", &c.MaxObjectBytes, start.MaxObjectBytes)
	keep(&changed, "eviction", &c.Eviction, start.Eviction)
	keep(&changed, "ask-cmcd", &c.AskForCMCD, start.AskForCMCD)
	keep(&changed, "substitute-aes-128", &c.SubstituteAES128, start.SubstituteAES128)
	keep(&changed, "viewer-timeout", &c.ViewerTimeout, start.ViewerTimeout)
	keep(&changed, "http3", &c.HTTP3, start.HTTP3)
	keep(&changed, "prefetch-mbps", &c.PrefetchMbps, start.PrefetchMbps)
	keep(&changed, "prefetch-by-bytes", &c.PrefetchByBytes, start.PrefetchByBytes)
	keep(&changed, "transcoders", &c.Transcoders, start.Transcoders)
	keep(&changed, "ffmpeg", &c.FFmpeg, start.FFmpeg)
	keep(&changed, "series", &c.Series, start.Series)
	keep(&changed, "fleet", &c.Fleet, start.Fleet)
	keep(&changed, "decision-log-age", &c.LogMaxAge, start.LogMaxAge)
	keep(&changed, "decision-log-size", &c.LogMaxBytes, start.LogMaxBytes)
	if c.KeepRanges != start.KeepRanges || (c.splitsRanges() && !start.splitsRanges()) { // an edge that starts as a plain cache splits none
		changed, c.KeepRanges = append(changed, "split-ranges"), start.KeepRanges
	}
	if !slices.Equal(c.IgnoredParameters, start.IgnoredParameters) {
		changed, c.IgnoredParameters = append(changed, "ignore-param"), start.IgnoredParameters
	}
	if (c.TLS == nil) != (start.TLS == nil) {
		changed, c.TLS = append(changed, "tls-cert"), nil // an edge with TLS goes on with its latest certificates
	}
	return changed
}
