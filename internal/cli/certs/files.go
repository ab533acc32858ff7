// Package certs gives an edge its certificates: from files, which it watches, and from a certificate authority by ACME.
package certs

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

const (
	checkEvery   = time.Second
	maxFileBytes = 1 << 20
)

// Files are key pairs. A pair whose files change is read again at the next handshake. Files are safe for concurrent
// use.
type Files struct {
	pairs  []*pair
	logger *slog.Logger

	checking  sync.Mutex
	checkedAt time.Time
}

type pair struct {
	certPath, keyPath string
	current           atomic.Pointer[tls.Certificate]
	text              []byte // of both files, when they were last tried
	complaint         string // the last one logged
}

// Load reads the pairs. Each certificate goes with the key at its position, or all go with the only key.
func Load(certPaths, keyPaths []string, logger *slog.Logger) (*Files, error) {
	if len(keyPaths) != len(certPaths) && (len(keyPaths) != 1 || len(certPaths) == 0) {
		return nil, fmt.Errorf(
			"there are %d of --tls-cert and %d of --tls-key; give a key for each certificate, in the same order",
			len(certPaths), len(keyPaths))
	}
	f := &Files{logger: logger, checkedAt: time.Now()}
	for i, certPath := range certPaths {
		p := &pair{certPath: locate(certPath), keyPath: locate(keyPaths[min(i, len(keyPaths)-1)])}
		if _, err := p.read(); err != nil {
			return nil, err
		}
		f.pairs = append(f.pairs, p)
	}
	return f, nil
}

// locate takes a bare name to be one of systemd's credentials, if there is such a one.
func locate(path string) string {
	folder := os.Getenv("CREDENTIALS_DIRECTORY")
	if _, err := os.Stat(filepath.Join(folder, path)); err == nil && folder != "" && filepath.Base(path) == path {
		return filepath.Join(folder, path)
	}
	return path
}

// read keeps the old pair after an error.
func (p *pair) read() (changed bool, err error) {
	cert, certErr := textfile.ReadFile(p.certPath, maxFileBytes)
	key, keyErr := textfile.ReadFile(p.keyPath, maxFileBytes)
	if err := cmp.Or(certErr, keyErr); errors.Is(err, os.ErrPermission) {
		return false, fmt.Errorf("cannot read --tls-cert and --tls-key: %w; "+
			"under systemd, pass the key with LoadCredential=, as deploy/nearhit.service does", err)
	} else if err != nil {
		return false, fmt.Errorf("cannot read --tls-cert and --tls-key: %w", err)
	}
	text := slices.Concat(cert, key)
	if p.current.Load() != nil && bytes.Equal(text, p.text) {
		return false, nil
	}
	p.text = text
	certificate, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return false, fmt.Errorf(
			"cannot use --tls-cert %s and --tls-key %s, which must be PEM files that belong together: %w",
			p.certPath, p.keyPath, err)
	}
	p.current.Store(&certificate)
	return true, nil
}

func (f *Files) refresh() {
	if !f.checking.TryLock() {
		return
	}
	defer f.checking.Unlock()
	if time.Since(f.checkedAt) < checkEvery {
		return
	}
	f.checkedAt = time.Now()
	for _, p := range f.pairs {
		switch changed, err := p.read(); {
		case changed:
			p.complaint = ""
			f.logger.Info("a certificate has changed", "file", p.certPath, "valid_until",
				p.current.Load().Leaf.NotAfter)
		case err != nil && err.Error() != p.complaint:
			p.complaint = err.Error()
			f.logger.Warn("the old certificate stays in use", "error", err)
		}
	}
}

// choose returns the first certificate that suits a viewer or, if none does, the first of all.
func (f *Files) choose(hello *tls.ClientHelloInfo) *tls.Certificate {
	f.refresh()
	for _, p := range f.pairs {
		if certificate := p.current.Load(); hello.SupportsCertificate(certificate) == nil {
			return certificate
		}
	}
	return f.pairs[0].current.Load()
}

// Config returns a server's settings, or nil if there is no certificate. acme may be nil.
func Config(files *Files, acme *ACME) *tls.Config {
	if len(files.pairs) == 0 && acme == nil {
		return nil
	}
	config := &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if acme != nil && (len(files.pairs) == 0 || acme.manages(hello.ServerName)) {
				return acme.certificate(hello)
			}
			return files.choose(hello), nil
		},
	}
	if acme != nil {
		config.NextProtos = []string{challengeProtocol}
	}
	return config
}
