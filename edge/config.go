package edge

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/setting"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/media/token"
	"github.com/nearhit/nearhit/internal/serve/filler"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// NoLimit lifts Config.MaxStepUp or Config.MaxStepDown.
const NoLimit = -1

// Config sets up a Server. Start from [DefaultConfig]: it gives fields that are added later their defaults.
//
// A field is the one declaration of its setting. Its tags give its flag of `nearhit serve`, its default and its
// meaning, and say "restart" unless [Server.Reconfigure] can change it. Patterns may be nil.
type Config struct {
	Origins       []string      `name:"origin" required:"" sep:" " placeholder:"URL" group:"Most sites need only these" help:"Origin URL, or [HOST][/PREFIX]=URL[,FALLBACK]. May be repeated."`
	OriginTimeout time.Duration `name:"origin-timeout" default:"15s" group:"Origins" help:"Wait for a response, and then for each part of its body."`
	// OriginRoots is nil for the system's alone.
	OriginRoots     *x509.CertPool `name:"origin-ca" placeholder:"FILE" group:"Origins" help:"PEM certificates to trust for origins, beside the system's."`
	OriginHosts     []string       `name:"origin-host" sep:" " placeholder:"[ORIGIN=]HOST" group:"Origins" help:"Host to send to an origin, or to all."`
	OriginHeaders   []string       `name:"origin-header" sep:"\n" placeholder:"[ORIGIN=]LINE" group:"Origins" help:"Header to send to an origin, or to all, such as 'X-Key: value'. May be repeated."`
	RedirectHosts   []string       `name:"follow-redirects" placeholder:"HOST" group:"Origins" help:"Follow an origin's redirects to this host, HOST:PORT or *.DOMAIN, and cache the result."`
	OriginProxy     string         `name:"origin-proxy" placeholder:"URL" group:"Origins" help:"Reach the origins through this HTTP proxy."`
	OriginHTTP2     string         `name:"origin-http2" env:"NEARHIT_ORIGIN_HTTP2" type:"lower" default:"auto" group:"Origins" help:"on offers HTTP/2 to origins with TLS. auto and off do not, because one shared connection is slow on a lossy link."`
	MaxBackhaulMbps float64        `name:"max-backhaul-mbps" group:"Most sites need only these" help:"Cap on all traffic from the origins; 0 for none."`
	PassUnderscores bool           `name:"underscores-in-headers" group:"Origins" help:"Pass on viewers' headers whose names have an underscore. Some origins take X_Forwarded_Host for X-Forwarded-Host."`

	DataDir              string         `name:"data" default:"${data}" restart:"" group:"Most sites need only these" help:"Folder for the cache, its index and the decision log."`
	CacheBytes           int64          `name:"cache-size" type:"size" default:"10GB" restart:"" group:"Most sites need only these" help:"Limit on cached bytes."`
	MemoryBytes          int64          `name:"memory-size" type:"size" default:"${memory}" restart:"" group:"Cache" help:"Memory for copies of hot objects: by default 256MB, or an eighth of a small machine's."`
	MaxObjectBytes       int64          `name:"max-object-size" type:"size" default:"256MB" restart:"" group:"Cache" help:"Larger objects stream through, unless they are asked for by range."`
	Eviction             string         `name:"eviction" type:"lower" default:"policy" restart:"" group:"Cache" help:"policy, utility or lru."`
	PinShare             float64        `name:"pin-share" default:"0.5" group:"Cache" help:"The share of the cache that pinned titles may take, up to 0.9."`
	DefaultLifetime      time.Duration  `name:"default-ttl" default:"24h" group:"Cache" help:"Lifetime of media that states none."`
	StaleIfError         time.Duration  `name:"stale-if-error" default:"24h" group:"Cache" help:"Serve a stale object this long while the origin fails, unless it says otherwise."`
	DefaultLifetimePaths *regexp.Regexp `name:"default-ttl-path" placeholder:"REGEXP" group:"Cache" help:"Paths that get --default-ttl even if they are not media."`
	IgnoreSetCookie      *regexp.Regexp `name:"ignore-set-cookie" placeholder:"REGEXP" group:"Cache" help:"Paths for which the origin's cookies are dropped, so that they can be cached."`
	IgnoreCacheControl   *regexp.Regexp `name:"ignore-cache-control" placeholder:"REGEXP" group:"Cache" help:"Paths for which the origin's Cache-Control, Expires and the like are not heeded."`
	ViewerParameters     []string       `name:"viewer-param" placeholder:"NAME" restart:"" group:"Cache" help:"A query parameter that holds a viewer's token, such as sig or X-Amz-*. Viewers then share objects, and the origin still checks each one."`
	ViewerPaths          []string       `name:"viewer-path" sep:"\n" placeholder:"REGEXP" restart:"" group:"Cache" help:"The same for a part of the path or name, such as /token=[^/]*. May be repeated."`
	IgnoredParameters    []string       `name:"ignore-param" placeholder:"NAME" restart:"" group:"Cache" help:"Leave this query parameter out of the cache key. Hits then skip the origin's check of it."`

	Policy           string         `name:"policy" type:"lower" default:"a3c" group:"Virtual hits" help:"a3c, rule, exact, lower, closest or highest."`
	ModelPath        string         `name:"model" placeholder:"FILE" group:"Virtual hits" help:"Policy model to use in place of the site's own or the built-in one; builtin for that."`
	RegressorsDir    string         `name:"regressors" placeholder:"DIR" group:"Virtual hits" help:"Folder of throughput models to use in place of the built-in ones, or none."`
	MaxStepUp        int            `name:"max-step-up" default:"-1" group:"Virtual hits" help:"Most rungs above the request; -1 for any."`
	MaxStepDown      int            `name:"max-step-down" default:"-1" group:"Virtual hits" help:"Most rungs below the request; -1 for any."`
	MissesOnly       bool           `name:"misses-only" group:"Virtual hits" help:"Serve every hit as it is, and fetch only what was asked for."`
	Substitute       bool           `name:"substitute" default:"true" negatable:"" group:"Virtual hits" help:"Answer with other renditions where that is safe."`
	Steer            bool           `name:"steer" default:"true" negatable:"" group:"Virtual hits" help:"While the backhaul is short, lead the players that get exact bytes to ask for the policy's rung."`
	Plan             bool           `name:"plan" default:"true" negatable:"" group:"Virtual hits" help:"While the backhaul is short, plan each title's rungs, list only those to steered players, and read ahead on them."`
	SplitRanges      bool           `name:"split-ranges" default:"true" negatable:"" restart:"" group:"Virtual hits" help:"Give the byte ranges of single-file titles URLs of their own, so that they can be substituted."`
	SubstituteAES128 bool           `name:"substitute-aes-128" restart:"" group:"Virtual hits" help:"Substitute MPEG-TS under AES-128, which the edge cannot look into, on the playlist's word."`
	Ceiling          bool           `name:"ceiling" default:"true" negatable:"" group:"Virtual hits" help:"Never send more than the highest rung that the viewer has asked for, nor more than it asks for while its link fails."`
	Floor            bool           `name:"floor" default:"true" negatable:"" group:"Virtual hits" help:"Send less than was asked for only if the backhaul or the viewer's link is short."`
	TriedAgents      *regexp.Regexp `name:"tried-agent" placeholder:"REGEXP" group:"Virtual hits" help:"Further user agents that may get virtual hits, once you have watched them play."`
	UntriedAgents    *regexp.Regexp `name:"untried-agent" placeholder:"REGEXP" group:"Virtual hits" help:"User agents to count as untried players, which get exact bytes."`
	RecorderAgents   *regexp.Regexp `name:"recorder-agent" placeholder:"REGEXP" group:"Virtual hits" help:"User agents to count as recorders, which get exact bytes."`
	ExcludeAgents    *regexp.Regexp `name:"exclude-agent" placeholder:"REGEXP" group:"Virtual hits" help:"User agents that always get exact bytes."`
	ExcludePaths     *regexp.Regexp `name:"exclude-path" placeholder:"REGEXP" group:"Virtual hits" help:"Segment paths that always get exact bytes."`
	Shadow           bool           `name:"shadow" group:"Virtual hits" help:"Serve exact bytes, and log what the policy would have done."`
	Trial            bool           `name:"trial" group:"Most sites need only these" help:"Switch the whole edge between the policy and a plain cache in randomised periods, and compare those."`
	TrialPeriod      time.Duration  `name:"trial-period" default:"1h" group:"Virtual hits" help:"The length of a trial's periods. It should be a few times that of a viewing."`
	Guard            bool           `name:"guard" default:"true" negatable:"" group:"Virtual hits" help:"In a trial, fall back to rule and then exact if the policy's viewers do clearly worse."`
	AskForCMCD       bool           `name:"ask-cmcd" restart:"" group:"Virtual hits" help:"Add to MPDs what makes dash.js send CMCD."`

	Fill            string       `name:"fill" type:"lower" default:"off" placeholder:"WHEN" group:"Most sites need only these" help:"Fetch what is most watched while the backhaul is idle: off, idle, or hours in local time such as 22:00-06:00."`
	FillBudget      string       `name:"fill-budget" placeholder:"SIZE/day" group:"Prefetch" help:"The most that filling may fetch, such as 20GB/day or 500GB/month."`
	FillFrom        string       `name:"fill-from" placeholder:"FILE|URL" group:"Prefetch" help:"Further titles to fill, one manifest on each line."`
	Prefetch        string       `name:"prefetch" type:"lower" default:"off" group:"Prefetch" help:"off, next or predict."`
	PredictorPath   string       `name:"predictor" placeholder:"FILE" group:"Prefetch" help:"Bitrate predictor to use in place of the built-in one."`
	PrefetchMbps    float64      `name:"prefetch-mbps" restart:"" group:"Prefetch" help:"Limit on what prefetches take of the backhaul; 0 for none."`
	PrefetchByBytes bool         `name:"prefetch-by-bytes" restart:"" group:"Prefetch" help:"Plan for byte hits, not for the number of hits."`
	Series          SeriesConfig `embed:"" restart:"series" group:"Series"`
	Transcoders     int          `name:"transcoders" restart:"" group:"Prefetch" help:"Copies of ffmpeg that may make lower renditions from cached ones; 0 for none."`
	FFmpeg          string       `name:"ffmpeg" default:"ffmpeg" restart:"" group:"Prefetch" help:"The ffmpeg to run."`
	Fleet           FleetConfig  `embed:"" restart:"fleet" group:"Fleet"`

	// OwnPolicy, if set, takes the place of Policy. Many requests call it at once. The edge's rules still bound what it
	// is offered.
	OwnPolicy agent.Policy `kong:"-"`

	// TLS is nil for plain HTTP. Its certificates can be reloaded, but turning it on or off needs a restart.
	TLS   *tls.Config `kong:"-"`
	HTTP2 bool        `name:"http2" env:"NEARHIT_HTTP2" default:"true" negatable:"" group:"TLS" help:"Offer HTTP/2."`
	// HTTP3 only makes responses say that it is spoken. See [Server.ServeHTTP3].
	HTTP3           bool           `name:"http3" env:"NEARHIT_HTTP3" restart:"" group:"TLS" help:"Also serve HTTP/3, on the UDP port of --listen."`
	AllowedNetworks []netip.Prefix `name:"allow" placeholder:"CIDR" group:"Viewers" help:"Serve only these networks, besides the trusted proxies that they come through."`
	TrustedProxies  []netip.Prefix `name:"trusted-proxy" placeholder:"CIDR" group:"Viewers" help:"Believe X-Forwarded-For from these addresses."`
	CORSOrigins     []string       `name:"cors" placeholder:"ORIGIN" group:"Viewers" help:"Answer CORS at the edge for these web origins, or * for all. By default the origin's answer is passed on."`
	MaxConnections  int            `name:"max-connections" default:"20000" group:"Viewers" help:"Further connections take the place of an idle one, or get 503."`
	ViewerTimeout   time.Duration  `name:"viewer-timeout" default:"30s" restart:"" group:"Viewers" help:"Drop a viewer that sends no request, or takes no bytes, for this long."`

	LogMaxAge      time.Duration `name:"decision-log-age" default:"168h" restart:"" group:"Operating" help:"Keep decisions this long."`
	LogMaxBytes    int64         `name:"decision-log-size" type:"size" default:"1GB" restart:"" group:"Operating" help:"Keep this much of them."`
	PlainAddresses bool          `name:"plain-addresses" group:"Operating" help:"Log viewers' addresses without hashing them."`
	AdminToken     string        `name:"admin-token" placeholder:"SECRET" group:"Operating" help:"Token for the admin routes; needed off loopback."`

	// These stay as they are at the start.
	AccessLog io.Writer    `kong:"-"` // nil for none
	Logger    *slog.Logger `kong:"-"`
	// Reloader, if set, is what the admin route calls in place of [Server.Reload]. It usually ends in
	// [Server.Reconfigure].
	Reloader func() (needRestart []string, err error) `kong:"-"`
}

// DefaultConfig returns the defaults of `nearhit serve`. Only Origins must be added.
func DefaultConfig() Config {
	c := setting.Defaults[Config]()
	c.DataDir, c.Logger, c.MemoryBytes = "nearhit-data", slog.Default(), memory.ForObjects()
	return c
}

// Check reports the first setting that New would refuse. It reads the models, but does not touch the data directory.
func (c Config) Check() error {
	_, err := c.prepare()
	return err
}

func (c *Config) checkRanges() error {
	const minCacheBytes, minLogBytes = 16 << 10, 1e6
	switch {
	case c.DataDir == "" || c.Logger == nil:
		return errors.New("a data directory and a logger are needed; start from DefaultConfig")
	case c.CacheBytes < minCacheBytes:
		return fmt.Errorf("the cache size is %d bytes; give it a unit, as in 10GB", c.CacheBytes)
	case c.LogMaxBytes < minLogBytes || c.LogMaxAge <= 0:
		return errors.New("the decision log needs a size of at least 1MB and an age above 0")
	case c.MemoryBytes < 0 || c.MaxObjectBytes < 0 || c.DefaultLifetime < 0 || c.StaleIfError < 0:
		return errors.New("sizes and lifetimes cannot be negative")
	case c.OriginTimeout <= 0 || c.ViewerTimeout <= 0 || c.MaxConnections < 1:
		return errors.New("the timeouts and the connection limit must be above 0")
	case !(c.PinShare >= 0 && c.PinShare <= 0.9):
		return fmt.Errorf("the pin share is %g; give a share from 0 to 0.9, so that other titles have room", c.PinShare)
	case !(c.MaxBackhaulMbps == 0 || (c.MaxBackhaulMbps >= 0.01 && c.MaxBackhaulMbps <= 1e6)):
		return fmt.Errorf("the cap on the backhaul is %g Mbit/s; give 0.01 to 1000000, or 0 for none",
			c.MaxBackhaulMbps)
	case !(c.Series.BackhaulMbps >= 0 && c.Series.BackhaulMbps <= 1e6):
		return fmt.Errorf("the backhaul's capacity is %g Mbit/s; give up to 1000000, or 0 to have it learnt",
			c.Series.BackhaulMbps)
	case c.HTTP3 && c.TLS == nil:
		return errors.New("HTTP/3 needs a certificate; give --tls-cert or --acme-domain")
	case c.MaxStepUp < NoLimit || c.MaxStepDown < NoLimit:
		return errors.New("a step limit is a number of rungs, or -1 for none")
	case c.Trial && (c.Shadow || c.TrialPeriod < time.Second):
		return errors.New("--trial excludes --shadow, and needs a --trial-period of at least 1s")
	case c.Transcoders < 0 || !(c.PrefetchMbps >= 0):
		return errors.New("the number of transcoders and the prefetch rate cannot be negative")
	}
	_, err := c.fillSettings(false)
	return cmp.Or(err, prefetch.CheckMode(c.Prefetch), fleet.Settings(c.Fleet).Check())
}

// settings returns the snapshot that requests see. It shares no list with the caller's Config.
func (c *Config) settings(m *modelSet) pipeline.Settings {
	fill, _ := filling.Parse(c.Fill, c.FillBudget) // it has been checked
	return pipeline.Settings{
		Choice: choice.Rules{
			Policy: m.policy, Plain: c.isPlain(), Shadow: c.Shadow,
			MissesOnly: c.MissesOnly, NoCeiling: !c.Ceiling, NoFloor: !c.Floor,
			NoSubstitution: !c.Substitute, NoSteering: !c.Steer, NoPlan: !c.Plan, Fills: fill.On,
		},
		Viewers: viewer.Rules{
			Shadow:         c.Shadow,
			PlainAddresses: c.PlainAddresses,
			ExcludeAgents:  c.ExcludeAgents,
			TriedAgents:    c.TriedAgents,
			UntriedAgents:  c.UntriedAgents,
			RecorderAgents: c.RecorderAgents,
		},
		Predictor:       m.predictor,
		Guard:           c.Guard,
		MaxStepUp:       c.MaxStepUp,
		MaxStepDown:     c.MaxStepDown,
		ExcludePaths:    c.ExcludePaths,
		Prefetch:        c.Prefetch,
		Transcode:       c.Transcoders > 0,
		TrustedProxies:  slices.Clone(c.TrustedProxies),
		CORSOrigins:     slices.Clone(c.CORSOrigins),
		PassUnderscores: c.PassUnderscores,
		Allowed:         slices.Clone(c.AllowedNetworks),
		HTTP3:           c.HTTP3,
	}
}

func (c *Config) listenerRules() link.Rules {
	rules := link.Rules{TLS: c.TLS, HTTP2: c.HTTP2, MaxConnections: c.MaxConnections}
	if len(c.AllowedNetworks) > 0 {
		rules.Networks = slices.Concat(c.AllowedNetworks, c.TrustedProxies)
	}
	return rules
}

func (c *Config) cachePolicy(tokens *token.Rules) cache.Policy {
	return cache.Policy{
		Tokens:             tokens,
		Lifetime:           c.DefaultLifetime,
		StaleIfError:       c.StaleIfError,
		GuessPaths:         c.DefaultLifetimePaths,
		IgnoreSetCookie:    c.IgnoreSetCookie,
		IgnoreCacheControl: c.IgnoreCacheControl,
		IgnoredParameters:  slices.Clone(c.IgnoredParameters),
	}
}

func (c *Config) isPlain() bool { return c.Policy == "exact" && c.OwnPolicy == nil }

func (c *Config) splitsRanges() bool { return c.SplitRanges && !c.isPlain() }

// fillSettings is told whether viewers follow the plan.
func (c *Config) fillSettings(leads bool) (s filler.Settings, err error) {
	s.From, s.Leads = c.FillFrom, leads
	switch s.Rules, err = filling.Parse(c.Fill, c.FillBudget); {
	case err != nil, c.FillFrom == "":
	case !s.Rules.On:
		err = errors.New("--fill-from has no effect without --fill; add --fill idle")
	case !filler.IsURL(c.FillFrom):
		_, err = filler.ReadFile(c.FillFrom)
	}
	s.Rules.On = s.Rules.On && !c.Shadow
	return s, err
}
