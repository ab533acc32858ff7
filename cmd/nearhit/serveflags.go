package main

import (
	"log/slog"
	"regexp"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cli"
)

const off = "off"

// aesFlag, reachFlags and overrideFlags are those that serve and check share.
type aesFlag struct {
	SubstituteAES128 bool `name:"substitute-aes-128" help:"Substitute MPEG-TS under AES-128, which the edge cannot look into, on the playlist's word."`
}

type reachFlags struct {
	OriginHost   []string `sep:" " placeholder:"[ORIGIN=]HOST" help:"Host to send to an origin, or to all."`
	OriginHeader []string `sep:"\n" placeholder:"[ORIGIN=]LINE" help:"Header to send to an origin, or to all, such as 'X-Key: value'. May be repeated."`
	OriginProxy  string   `placeholder:"URL" help:"Reach the origins through this HTTP proxy."`
}

type overrideFlags struct {
	IgnoreSetCookie    *regexp.Regexp `placeholder:"REGEXP" help:"Paths for which the origin's cookies are dropped, so that they can be cached."`
	IgnoreCacheControl *regexp.Regexp `placeholder:"REGEXP" help:"Paths for which the origin's Cache-Control, Expires and the like are not heeded. Every viewer may then have them."`
}

type serveFlags struct {
	Origin               []string      `required:"" sep:" " group:"Origins" placeholder:"URL" help:"Origin URL, or [HOST][/PREFIX]=URL[,FALLBACK]. May be repeated."`
	OriginTimeout        time.Duration `default:"15s" group:"Origins" help:"Wait for a response, and then for each part of its body."`
	OriginCA             string        `name:"origin-ca" group:"Origins" placeholder:"FILE" help:"PEM certificates to trust for origins, beside the system's."`
	reachFlags           `group:"Origins"`
	FollowRedirects      []string `group:"Origins" placeholder:"HOST" help:"Follow an origin's redirects to this host, HOST:PORT or *.DOMAIN, and cache the result."`
	OriginHTTP2          string   `name:"origin-http2" env:"NEARHIT_ORIGIN_HTTP2" default:"auto" group:"Origins" help:"Offer HTTP/2 to origins with TLS: on, off, or auto for those 250 ms or more away."`
	MaxBackhaulMbps      float64  `group:"Origins" help:"Cap on all traffic from the origins; 0 for none."`
	UnderscoresInHeaders bool     `group:"Origins" help:"Pass on viewers' headers whose names have an underscore. Some origins take X_Forwarded_Host for X-Forwarded-Host."`

	Listen         string        `default:":8080" group:"Viewers" help:"Address for players."`
	ListenPlain    string        `group:"Viewers" placeholder:"ADDR" help:"A further address, without TLS."`
	Allow          []string      `group:"Viewers" placeholder:"CIDR" help:"Serve only these networks."`
	TrustedProxy   []string      `group:"Viewers" placeholder:"CIDR" help:"Believe X-Forwarded-For from these addresses."`
	CORS           []string      `name:"cors" group:"Viewers" placeholder:"ORIGIN" help:"Answer CORS at the edge for these web origins, or * for all. By default the origin's answer is passed on."`
	MaxConnections int           `default:"20000" group:"Viewers" help:"Further connections take the place of an idle one, or get 503."`
	ViewerTimeout  time.Duration `default:"30s" group:"Viewers" help:"Drop a viewer that sends no request, or takes no bytes, for this long."`
	DrainTimeout   time.Duration `default:"30s" group:"Viewers" help:"After SIGTERM, wait this long for responses in progress."`

	TLSCert       []string `name:"tls-cert" sep:"\n" group:"TLS" placeholder:"FILE" help:"Serve HTTPS with this PEM certificate chain. May be repeated; the name that a viewer asks for chooses."`
	TLSKey        []string `name:"tls-key" sep:"\n" group:"TLS" placeholder:"FILE" help:"Its private key."`
	ACMEDomain    []string `name:"acme-domain" group:"TLS" placeholder:"HOST" help:"Obtain and renew a certificate for this name. By this you accept the authority's terms."`
	ACMEEmail     string   `name:"acme-email" group:"TLS" placeholder:"ADDRESS" help:"Where the authority can reach you."`
	ACMEDirectory string   `name:"acme-directory" default:"https://acme-v02.api.letsencrypt.org/directory" group:"TLS" help:"The authority."`
	ACMECA        string   `name:"acme-ca" group:"TLS" placeholder:"FILE" help:"PEM certificates to trust for a private authority's directory."`
	HTTP2         bool     `name:"http2" env:"NEARHIT_HTTP2" default:"true" negatable:"" group:"TLS" help:"Offer HTTP/2."`
	HTTP3         bool     `name:"http3" env:"NEARHIT_HTTP3" group:"TLS" help:"Also serve HTTP/3, on the UDP port of --listen."`

	Data           string         `default:"${data}" group:"Cache" help:"Folder for the cache, its index and the decision log."`
	CacheSize      bytesize.Size  `default:"10GB" group:"Cache" help:"Limit on cached bytes."`
	MemorySize     bytesize.Size  `default:"256MB" group:"Cache" help:"Memory for copies of hot objects."`
	MaxObjectSize  bytesize.Size  `default:"256MB" group:"Cache" help:"Larger objects stream through, unless they are asked for by range."`
	Eviction       string         `default:"policy" group:"Cache" help:"policy, utility or lru."`
	PinShare       float64        `default:"0.5" group:"Cache" help:"The share of the cache that pinned titles may take, up to 0.9."`
	DefaultTTL     time.Duration  `name:"default-ttl" default:"24h" group:"Cache" help:"Lifetime of media that states none."`
	DefaultTTLPath *regexp.Regexp `name:"default-ttl-path" group:"Cache" placeholder:"REGEXP" help:"Paths that get --default-ttl even if they are not media. Every viewer may then have them."`
	overrideFlags  `group:"Cache"`
	StaleIfError   time.Duration `default:"24h" group:"Cache" help:"Serve a stale object this long while the origin fails, unless it says otherwise."`
	IgnoreParam    []string      `group:"Cache" placeholder:"NAME" help:"Leave this query parameter out of the cache key. Hits then skip the origin's check of it."`

	Policy        string `default:"a3c" group:"Virtual hits" help:"a3c, rule, exact, lower, closest or highest."`
	modelFlags    `group:"Virtual hits"`
	MaxStepUp     int            `default:"-1" group:"Virtual hits" help:"Most rungs above the request; -1 for any."`
	MaxStepDown   int            `default:"-1" group:"Virtual hits" help:"Most rungs below the request; -1 for any."`
	MissesOnly    bool           `group:"Virtual hits" help:"Serve every hit as it is, and fetch only what was asked for."`
	Ceiling       bool           `default:"true" negatable:"" group:"Virtual hits" help:"Never send more than the highest rung that the viewer has asked for."`
	Floor         bool           `default:"true" negatable:"" group:"Virtual hits" help:"Send less than was asked for only if the backhaul or the viewer's link is short."`
	TriedAgent    *regexp.Regexp `group:"Virtual hits" placeholder:"REGEXP" help:"Further user agents that may get virtual hits, once you have watched them play."`
	UntriedAgent  *regexp.Regexp `group:"Virtual hits" placeholder:"REGEXP" help:"User agents to count as untried players, which get exact bytes."`
	RecorderAgent *regexp.Regexp `group:"Virtual hits" placeholder:"REGEXP" help:"User agents to count as recorders, which get exact bytes."`
	ExcludeAgent  *regexp.Regexp `group:"Virtual hits" placeholder:"REGEXP" help:"User agents that always get exact bytes."`
	ExcludePath   *regexp.Regexp `group:"Virtual hits" placeholder:"REGEXP" help:"Segment paths that always get exact bytes."`
	AskCMCD       bool           `name:"ask-cmcd" group:"Virtual hits" help:"Add to MPDs what makes dash.js send CMCD."`
	Substitute    bool           `default:"true" negatable:"" group:"Virtual hits" help:"Answer with other renditions where that is safe."`
	Steer         bool           `default:"true" negatable:"" group:"Virtual hits" help:"While the backhaul is short, lead the players that get exact bytes to ask for the policy's rung."`
	SplitRanges   bool           `default:"true" negatable:"" group:"Virtual hits" help:"Give the byte ranges of single-file titles URLs of their own, so that they can be substituted."`
	aesFlag       `group:"Virtual hits"`
	Shadow        bool    `group:"Virtual hits" help:"Serve exact bytes, and log what the policy would have done."`
	Split         float64 `default:"1" group:"Virtual hits" help:"Share of viewers who get the policy; the others are a control group."`
	Guard         bool    `default:"true" negatable:"" group:"Virtual hits" help:"In a split, fall back to rule and then exact if the policy's viewers do clearly worse."`

	Prefetch        string  `default:"off" group:"Prefetch" help:"off, next or predict."`
	PrefetchMbps    float64 `group:"Prefetch" help:"Limit on what prefetches take of the backhaul; 0 for none."`
	PrefetchByBytes bool    `group:"Prefetch" help:"Plan for byte hits, not for the number of hits."`
	Transcoders     int     `group:"Prefetch" help:"Copies of ffmpeg that may make lower renditions from cached ones; 0 for none."`
	FFmpeg          string  `name:"ffmpeg" default:"ffmpeg" group:"Prefetch" help:"The ffmpeg to run."`

	Series         string        `group:"Series" placeholder:"PATTERN|FILE" help:"Prefetch episodes: a manifest path with {episode} and perhaps {series}, or a catalogue file."`
	BackhaulMbps   float64       `group:"Series" help:"The load at which the backhaul is full. --series needs it."`
	SeriesOpening  time.Duration `default:"5m" group:"Series" help:"How much of an episode to fetch; 0 for all of it."`
	SeriesLifetime time.Duration `default:"168h" group:"Series" help:"The longest that a prefetched episode is kept unwatched."`
	SeriesShare    float64       `default:"0.3" group:"Series" help:"The share of the cache for prefetched episodes, up to 0.5."`
	SeriesModel    string        `group:"Series" placeholder:"FILE" help:"The model to start learning from, in place of the built-in one."`

	cli.FleetFlags `group:"Fleet"`
	FleetServe     string `group:"Fleet" placeholder:"ADDR" help:"Run the fleet's NATS in this edge."`
	FleetListen    string `group:"Fleet" placeholder:"ADDR" help:"Address on which neighbours fetch segments."`
	FleetAdvertise string `group:"Fleet" placeholder:"URL" help:"The URL by which they reach it, if that is another."`
	FleetName      string `group:"Fleet" placeholder:"NAME" help:"This edge's name, which no other may have; by default the address at which neighbours reach it."`

	Admin           string        `default:"127.0.0.1:9090" group:"Operating" help:"Address of the dashboard, metrics and admin routes, or off."`
	AdminToken      string        `group:"Operating" placeholder:"SECRET" help:"Token for the admin routes; needed off loopback."`
	DecisionLogAge  time.Duration `default:"168h" group:"Operating" help:"Keep decisions this long."`
	DecisionLogSize bytesize.Size `default:"1GB" group:"Operating" help:"Keep this much of them."`
	PlainAddresses  bool          `group:"Operating" help:"Log viewers' addresses without hashing them."`
	AccessLog       string        `group:"Operating" placeholder:"FILE" help:"Write a line of JSON for each response; - for standard output."`
	LogFormat       string        `default:"text" enum:"text,json" group:"Operating" help:"text or json."`
	LogLevel        slog.Level    `default:"info" group:"Operating" help:"debug, info, warn or error."`
}
