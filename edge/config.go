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

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/pipeline"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// NoLimit lifts Config.MaxStepUp or Config.MaxStepDown.
const NoLimit = -1

// Config sets up a Server. Start from [DefaultConfig]: it gives fields that are added later their defaults.
type Config struct {
	// Origins are URLs, or routes of the form [HOST][/PREFIX]=URL[,FALLBACK].
	Origins       []string
	OriginTimeout time.Duration  // for a response, and then for each part of its body
	OriginRoots   *x509.CertPool // nil for the system's
	// OriginHosts, as [ORIGIN=]HOST, are sent as Host. OriginHeaders, as [ORIGIN=]Name: value, are added to every request.
	OriginHosts, OriginHeaders []string
	// RedirectHosts are those to which the edge follows a redirect itself: HOST, HOST:PORT or *.DOMAIN.
	RedirectHosts []string
	OriginProxy   string // the URL of an HTTP proxy, or empty
	// OriginHTTP2 says when HTTP/2 is offered to an origin with TLS: on, off, or auto, which is when it is far away.
	OriginHTTP2 string
	// MaxBackhaulMbps caps all traffic from the origins; 0 is no cap.
	MaxBackhaulMbps float64
	// PassUnderscores sends on viewers' header fields whose names have an underscore.
	PassUnderscores bool

	DataDir        string
	CacheBytes     int64
	MemoryBytes    int64 // for copies of hot objects
	MaxObjectBytes int64 // a larger object streams through, as does one above half the cache
	Eviction       string
	PinShare       float64 // of the cache, that pinned titles may take
	// DefaultLifetime and StaleIfError apply where the origin says nothing.
	DefaultLifetime, StaleIfError time.Duration
	// DefaultLifetimePaths get DefaultLifetime even if they are not media. It and the next two may be nil.
	DefaultLifetimePaths *regexp.Regexp
	// For the paths that these match, the origin's cookies are dropped, and its word on caching is not heeded.
	IgnoreSetCookie, IgnoreCacheControl *regexp.Regexp
	// IgnoredParameters are left out of the cache key, but still sent to the origin.
	IgnoredParameters []string

	Policy        string // a3c, rule, exact, lower, closest or highest
	ModelPath     string // empty for the built-in model
	RegressorsDir string // empty for the built-in ones
	// MaxStepUp and MaxStepDown limit a virtual hit's distance from the request, in rungs.
	MaxStepUp, MaxStepDown int
	// MissesOnly keeps the policy to misses, and there to the request and what is cached.
	MissesOnly bool
	// NoSubstitution and NoSteering each take one lever from the policy.
	NoSubstitution, NoSteering bool
	// KeepRanges leaves manifests that address segments by byte range as they are. Their viewers are then neither substituted nor steered.
	KeepRanges bool
	// SubstituteAES128 takes a playlist's word that its renditions under AES-128 can stand in for each other.
	SubstituteAES128 bool
	// NoCeiling lets a viewer get more than it has ever asked for, and NoFloor less than it asks for with no link short.
	NoCeiling, NoFloor bool
	// These move the user agents that they match into a class of players. Each may be nil.
	TriedAgents, UntriedAgents, RecorderAgents *regexp.Regexp
	// Requests whose User-Agent or path match get exact bytes. Either may be nil.
	ExcludeAgents, ExcludePaths *regexp.Regexp
	// Shadow serves exact bytes, and logs what the policy would have done.
	Shadow bool
	// Split is the share of viewers who get the policy.
	Split float64
	// Guard falls back to rule, and then to exact, when the policy's share of a split does clearly worse.
	Guard bool
	// AskForCMCD adds to MPDs what makes dash.js report its buffer.
	AskForCMCD bool

	Prefetch      string // off, next or predict
	PredictorPath string // empty for the built-in bitrate predictor
	// PrefetchMbps limits what all prefetches take of the backhaul; 0 is no limit.
	PrefetchMbps float64
	// PrefetchByBytes plans for byte hits, not for the number of hits.
	PrefetchByBytes bool
	Series          SeriesConfig
	// Transcoders is how many copies of FFmpeg may run at once; 0 turns transcoding off.
	Transcoders int
	FFmpeg      string
	Fleet       FleetConfig

	TLS     *tls.Config // nil for plain HTTP
	NoHTTP2 bool
	// HTTP3 makes responses say that it is spoken on the same port. See [Server.ServeHTTP3].
	HTTP3 bool
	// AllowedNetworks, unless empty, are the only ones that are served, besides the trusted proxies that they come through.
	AllowedNetworks []netip.Prefix
	TrustedProxies  []netip.Prefix
	// CORSOrigins, if any, are the web origins ("*" for all) that the edge allows in the origin's place.
	CORSOrigins    []string
	MaxConnections int
	ViewerTimeout  time.Duration // for a request to arrive, and for a viewer to take more of a response

	LogMaxAge      time.Duration
	LogMaxBytes    int64
	PlainAddresses bool // log viewers' addresses without hashing them
	// AdminToken, if set, must be sent to the admin routes as a bearer token.
	AdminToken string
	AccessLog  io.Writer // nil for none
	Logger     *slog.Logger
	// Reloader, if set, is what the admin route calls in place of [Server.Reload]. It usually ends in [Server.Reconfigure].
	Reloader func() (needRestart []string, err error)
}

// DefaultConfig returns the defaults of `nearhit serve`. Only Origins must be added.
func DefaultConfig() Config {
	return Config{
		OriginTimeout: 15 * time.Second, OriginHTTP2: origin.WhenFar,
		DataDir: "nearhit-data", CacheBytes: 10e9, MemoryBytes: 256e6, MaxObjectBytes: 256e6, Eviction: "policy", PinShare: 0.5,
		DefaultLifetime: 24 * time.Hour, StaleIfError: 24 * time.Hour,
		Policy: "a3c", MaxStepUp: NoLimit, MaxStepDown: NoLimit, Split: 1, Guard: true,
		Prefetch: prefetch.Off, FFmpeg: "ffmpeg",
		Series:         SeriesConfig{Opening: 5 * time.Minute, Lifetime: 7 * 24 * time.Hour, CacheShare: 0.3},
		MaxConnections: 20_000, ViewerTimeout: 30 * time.Second,
		LogMaxAge: 7 * 24 * time.Hour, LogMaxBytes: 1e9,
		Logger: slog.Default(),
	}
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
	case !(c.Split >= 0 && c.Split <= 1):
		return fmt.Errorf("the split is %g; give a share from 0 to 1, such as 0.1", c.Split)
	case !(c.PinShare >= 0 && c.PinShare <= 0.9):
		return fmt.Errorf("the pin share is %g; give a share from 0 to 0.9, so that other titles have room", c.PinShare)
	case !(c.MaxBackhaulMbps == 0 || (c.MaxBackhaulMbps >= 0.01 && c.MaxBackhaulMbps <= 1e6)):
		return fmt.Errorf("the cap on the backhaul is %g Mbit/s; give 0.01 to 1000000, or 0 for none", c.MaxBackhaulMbps)
	case c.HTTP3 && c.TLS == nil:
		return errors.New("HTTP/3 needs a certificate; give --tls-cert or --acme-domain")
	case c.MaxStepUp < NoLimit || c.MaxStepDown < NoLimit:
		return errors.New("a step limit is a number of rungs, or -1 for none")
	case c.Shadow && c.Split < 1:
		return errors.New("shadow mode and a split exclude each other; choose one")
	case c.Transcoders < 0 || !(c.PrefetchMbps >= 0):
		return errors.New("the number of transcoders and the prefetch rate cannot be negative")
	}
	return cmp.Or(prefetch.CheckMode(c.Prefetch), fleet.Settings(c.Fleet).Check())
}

// settings returns the snapshot that requests see. It shares no list with the caller's Config.
func (c *Config) settings(m *modelSet) pipeline.Settings {
	return pipeline.Settings{
		Policy: m.policy, PlainCache: c.Policy == "exact", Predictor: m.predictor,
		Rules: viewer.Rules{
			Shadow: c.Shadow, Split: c.Split, PlainAddresses: c.PlainAddresses,
			TriedAgents: c.TriedAgents, UntriedAgents: c.UntriedAgents, RecorderAgents: c.RecorderAgents,
		},
		Guard: c.Guard, MissesOnly: c.MissesOnly, NoCeiling: c.NoCeiling, NoFloor: c.NoFloor, NoSubstitution: c.NoSubstitution, NoSteering: c.NoSteering,
		MaxStepUp: c.MaxStepUp, MaxStepDown: c.MaxStepDown, ExcludeAgents: c.ExcludeAgents, ExcludePaths: c.ExcludePaths,
		Prefetch: c.Prefetch, Transcode: c.Transcoders > 0, TrustedProxies: slices.Clone(c.TrustedProxies), CORSOrigins: slices.Clone(c.CORSOrigins),
		PassUnderscores: c.PassUnderscores, Allowed: slices.Clone(c.AllowedNetworks), HTTP3: c.HTTP3,
	}
}

func (c *Config) doorRules() link.Rules {
	rules := link.Rules{TLS: c.TLS, HTTP2: !c.NoHTTP2, MaxConnections: c.MaxConnections}
	if len(c.AllowedNetworks) > 0 {
		rules.Networks = slices.Concat(c.AllowedNetworks, c.TrustedProxies)
	}
	return rules
}

func (c *Config) cachePolicy() cache.Policy {
	return cache.Policy{
		Lifetime: c.DefaultLifetime, StaleIfError: c.StaleIfError, GuessPaths: c.DefaultLifetimePaths,
		IgnoreSetCookie: c.IgnoreSetCookie, IgnoreCacheControl: c.IgnoreCacheControl, IgnoredParameters: slices.Clone(c.IgnoredParameters),
	}
}

func (c *Config) splitsRanges() bool { return !c.KeepRanges && c.Policy != "exact" }
