package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// The authority proves a name by a TLS handshake with this protocol (RFC 8737), so no other port need be open.
const challengeProtocol = "acme-tls/1"

// An ACME obtains certificates, and renews them. Its fields must not change after Start.
type ACME struct {
	Domains   []string
	Email     string
	Directory string         // the authority's URL
	Roots     *x509.CertPool // for that URL; nil for the system's
	Dir       string         // for the account and the certificates
	Logger    *slog.Logger

	magic atomic.Pointer[certmagic.Config]
}

// Check reports a name for which no certificate could be had.
func (a *ACME) Check() error {
	for _, domain := range a.Domains {
		if !certmagic.SubjectQualifiesForCert(domain) || strings.ContainsAny(domain, "*/:") {
			return fmt.Errorf("--acme-domain %.80q is no single host name; "+
				"write it like video.example.com, and give a wildcard certificate as --tls-cert", domain)
		}
	}
	return nil
}

// Start works in the background until ctx ends. The edge must be listening at address already.
func (a *ACME) Start(ctx context.Context, address *net.TCPAddr) error {
	logger := zap.New(zapcore.NewCore(zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "message"}),
		zapcore.AddSync(warnings{a.Logger}), zap.WarnLevel))
	cache := certmagic.NewCache(certmagic.CacheOptions{
		Logger:           logger,
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic.Load(), nil },
	})
	context.AfterFunc(ctx, cache.Stop)
	magic := certmagic.New(cache, certmagic.Config{
		Storage:            &certmagic.FileStorage{Path: a.Dir},
		Logger:             logger,
		DefaultServerName:  a.Domains[0],
		FallbackServerName: a.Domains[0],
		OnEvent: func(_ context.Context, event string, about map[string]any) error {
			if event == "cert_obtained" {
				a.Logger.Info("obtained a certificate", "domain", about["identifier"])
			}
			return nil
		},
	})
	// certmagic finds the port taken, and leaves the challenge to the server that has it.
	magic.Issuers = []certmagic.Issuer{certmagic.NewACMEIssuer(magic, certmagic.ACMEIssuer{
		CA: a.Directory, Email: a.Email, Agreed: true, TrustedRoots: a.Roots, Logger: logger,
		DisableHTTPChallenge: true, ListenHost: address.IP.String(), AltTLSALPNPort: address.Port,
	})}
	a.magic.Store(magic)
	return magic.ManageAsync(ctx, a.Domains)
}

func (a *ACME) manages(name string) bool {
	return slices.ContainsFunc(a.Domains, func(domain string) bool { return strings.EqualFold(domain, name) })
}

func (a *ACME) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if magic := a.magic.Load(); magic != nil {
		return magic.GetCertificate(hello)
	}
	return nil, errors.New("no certificate has been obtained yet")
}

// warnings puts certmagic's lines into the edge's log.
type warnings struct{ logger *slog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.logger.Warn("ACME", "problem", strings.TrimSpace(string(line)))
	return len(line), nil
}
