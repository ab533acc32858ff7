package cli

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"sync/atomic"
)

// This file opens the files that an operator renews or rotates under a running server: certificates and logs.

// A Certificate is a key pair that can be read again. Call Reload before using it.
type Certificate struct {
	CertPath, KeyPath string

	current atomic.Pointer[tls.Certificate]
}

// Reload reads the files. After an error the old pair stays. It does nothing on a nil Certificate.
func (c *Certificate) Reload() error {
	if c == nil {
		return nil
	}
	pair, err := tls.LoadX509KeyPair(c.CertPath, c.KeyPath)
	if err != nil {
		return fmt.Errorf("cannot use --tls-cert and --tls-key, which must be PEM files: %w", err)
	}
	c.current.Store(&pair)
	return nil
}

// Config returns a server's settings that always use the current pair.
func (c *Certificate) Config() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	}
}

// Roots returns the system's roots with those of a PEM file added. For no path it returns nil.
func Roots(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read --origin-ca: %w", err)
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, nil
}
