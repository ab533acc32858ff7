package main

import (
	"cmp"
	"io"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/certs"
)

const off = "off"

// serveFlags are the edge's own settings, and those of the parts that the command keeps for it. Package setting
// describes the tags.
type serveFlags struct {
	Edge edge.Config `embed:""`

	Listen       string        `name:"listen" default:":8080" restart:"" group:"Most sites need only these" help:"Address for players."`
	ListenPlain  string        `name:"listen-plain" placeholder:"ADDR" restart:"" group:"Viewers" help:"A further address, without TLS."`
	DrainTimeout time.Duration `name:"drain-timeout" default:"30s" restart:"" group:"Viewers" help:"After SIGTERM, wait this long for responses in progress."`

	TLSCert       []string `name:"tls-cert" sep:"\n" placeholder:"FILE" group:"Most sites need only these" help:"Serve HTTPS with this PEM certificate chain. May be repeated; the name that a viewer asks for chooses."`
	TLSKey        []string `name:"tls-key" sep:"\n" placeholder:"FILE" group:"Most sites need only these" help:"Its private key."`
	ACMEDomain    []string `name:"acme-domain" placeholder:"HOST" restart:"" group:"TLS" help:"Obtain and renew a certificate for this name. By this you accept the authority's terms."`
	ACMEEmail     string   `name:"acme-email" placeholder:"ADDRESS" restart:"" group:"TLS" help:"Where the authority can reach you."`
	ACMEDirectory string   `name:"acme-directory" default:"https://acme-v02.api.letsencrypt.org/directory" restart:"" group:"TLS" help:"The authority."`
	ACMECA        string   `name:"acme-ca" placeholder:"FILE" restart:"" group:"TLS" help:"PEM certificates to trust for a private authority's directory."`

	Admin     string     `name:"admin" default:"127.0.0.1:9090" restart:"" group:"Operating" help:"Address of the dashboard, metrics and admin routes, or off."`
	AccessLog string     `name:"access-log" placeholder:"FILE" restart:"" group:"Operating" help:"Write a line of JSON for each response; - for standard output."`
	LogFormat string     `name:"log-format" default:"text" enum:"text,json" restart:"" group:"Operating" help:"text or json."`
	LogLevel  slog.Level `name:"log-level" default:"info" group:"Operating" help:"debug, info, warn or error."`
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
	a := &certs.ACME{
		Domains:   f.ACMEDomain,
		Email:     f.ACMEEmail,
		Directory: f.ACMEDirectory,
		Roots:     roots,
		Dir:       filepath.Join(f.Edge.DataDir, "acme"),
		Logger:    logger,
	}
	return a, cmp.Or(err, a.Check())
}
