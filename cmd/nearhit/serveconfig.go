package main

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/certs"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

// config returns all but the logs and the certificates.
func (f *serveFlags) config() (c edge.Config, err error) {
	c = edge.DefaultConfig()
	c.Origins, c.OriginTimeout = f.Origin, f.OriginTimeout
	c.OriginHosts, c.OriginHeaders, c.OriginProxy, c.RedirectHosts = f.OriginHost, f.OriginHeader, f.OriginProxy, f.FollowRedirects
	c.PassUnderscores, c.DefaultLifetimePaths, c.IgnoreSetCookie, c.IgnoreCacheControl = f.UnderscoresInHeaders, f.DefaultTTLPath, f.IgnoreSetCookie, f.IgnoreCacheControl
	c.CORSOrigins, c.MaxConnections, c.ViewerTimeout = f.CORS, f.MaxConnections, f.ViewerTimeout
	c.DataDir, c.CacheBytes, c.MemoryBytes, c.MaxObjectBytes = f.Data, int64(f.CacheSize), int64(f.MemorySize), int64(f.MaxObjectSize)
	c.Eviction, c.DefaultLifetime, c.StaleIfError, c.IgnoredParameters = strings.ToLower(f.Eviction), f.DefaultTTL, f.StaleIfError, f.IgnoreParam
	c.Policy, c.ModelPath, c.RegressorsDir = strings.ToLower(f.Policy), f.Model, f.Regressors
	c.MaxStepUp, c.MaxStepDown, c.ExcludeAgents, c.ExcludePaths = f.MaxStepUp, f.MaxStepDown, f.ExcludeAgent, f.ExcludePath
	c.NoCeiling, c.NoFloor, c.TriedAgents, c.UntriedAgents, c.RecorderAgents = !f.Ceiling, !f.Floor, f.TriedAgent, f.UntriedAgent, f.RecorderAgent
	c.MissesOnly, c.AskForCMCD, c.Shadow, c.Split, c.Guard = f.MissesOnly, f.AskCMCD, f.Shadow, f.Split, f.Guard
	c.NoSubstitution, c.NoSteering, c.KeepRanges, c.SubstituteAES128 = !f.Substitute, !f.Steer, !f.SplitRanges, f.SubstituteAES128
	c.AdminToken, c.LogMaxAge, c.LogMaxBytes, c.PlainAddresses = f.AdminToken, f.DecisionLogAge, int64(f.DecisionLogSize), f.PlainAddresses
	c.Prefetch, c.PredictorPath, c.PrefetchMbps, c.PrefetchByBytes = strings.ToLower(f.Prefetch), f.Predictor, f.PrefetchMbps, f.PrefetchByBytes
	c.Transcoders, c.FFmpeg = f.Transcoders, f.FFmpeg
	c.Series = edge.SeriesConfig{
		Episodes: f.Series, BackhaulMbps: f.BackhaulMbps, Opening: f.SeriesOpening, Lifetime: f.SeriesLifetime, CacheShare: f.SeriesShare, ModelPath: f.SeriesModel,
	}
	c.Fleet = edge.FleetConfig{NATS: f.Fleet, ServeNATS: f.FleetServe, Listen: f.FleetListen, Advertise: f.FleetAdvertise, Secret: f.FleetSecret, Name: f.FleetName}
	c.OriginHTTP2, c.MaxBackhaulMbps, c.PinShare, c.NoHTTP2, c.HTTP3 = strings.ToLower(f.OriginHTTP2), f.MaxBackhaulMbps, f.PinShare, !f.HTTP2, f.HTTP3

	if f.Admin != off && f.AdminToken == "" && !admin.IsLoopback(f.Admin) {
		return c, fmt.Errorf("the admin address %s is not on loopback, so it needs a token; set --admin-token or NEARHIT_ADMIN_TOKEN", f.Admin)
	}
	if c.TrustedProxies, err = parseNetworks("--trusted-proxy", f.TrustedProxy); err != nil {
		return c, err
	}
	if c.AllowedNetworks, err = parseNetworks("--allow", f.Allow); err != nil {
		return c, err
	}
	c.OriginRoots, err = cli.Roots("--origin-ca", f.OriginCA)
	return c, err
}

func parseNetworks(flag string, texts []string) (networks []netip.Prefix, err error) {
	for _, text := range texts {
		text = strings.TrimSpace(text)
		prefix, err := netip.ParsePrefix(text)
		if address, addressErr := netip.ParseAddr(text); addressErr == nil {
			prefix = netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
		} else if err != nil {
			return nil, fmt.Errorf("%s %q is not an address or a network such as 10.0.0.0/8", flag, text)
		}
		networks = append(networks, prefix)
	}
	return networks, nil
}

func (f *serveFlags) logger(to io.Writer, level slog.Leveler) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if f.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(to, options))
	}
	return slog.New(slog.NewTextHandler(to, options))
}

// acme returns nil if no domain is given.
func (f *serveFlags) acme(logger *slog.Logger) (*certs.ACME, error) {
	if len(f.ACMEDomain) == 0 {
		return nil, nil
	}
	roots, err := cli.Roots("--acme-ca", f.ACMECA)
	a := &certs.ACME{Domains: f.ACMEDomain, Email: f.ACMEEmail, Directory: f.ACMEDirectory, Roots: roots, Dir: filepath.Join(f.Data, "acme"), Logger: logger}
	return a, cmp.Or(err, a.Check())
}

// fixed returns the values of the flags that only the command uses, and only at its start.
func (f *serveFlags) fixed() map[string]string {
	return map[string]string{
		"listen": f.Listen, "listen-plain": f.ListenPlain, "admin": f.Admin, "log-format": f.LogFormat, "access-log": f.AccessLog, "drain-timeout": f.DrainTimeout.String(),
		"acme-domain": strings.Join(f.ACMEDomain, " "), "acme-email": f.ACMEEmail, "acme-directory": f.ACMEDirectory, "acme-ca": f.ACMECA,
	}
}
