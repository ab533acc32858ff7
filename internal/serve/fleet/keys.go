package fleet

import (
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"net/url"
	"slices"
	"strings"
	"time"
)

var errStranger = errors.New("the other side does not have this --fleet-secret")

// An identity is the key pair that all edges of a fleet derive from its secret. Each side of a link proves by TLS that
// it has that key.
type identity struct {
	certificate tls.Certificate
	publicKey   ed25519.PublicKey
}

func identityOf(secret string) (*identity, error) {
	// Anyone who can connect sees the public key, so each guess at the secret is made costly.
	const iterations = 100_000
	seed, err := pbkdf2.Key(sha256.New, secret, []byte("nearhit fleet"), iterations, ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	privateKey := ed25519.NewKeyFromSeed(seed)
	publicKey, _ := privateKey.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, publicKey, privateKey)
	if err != nil {
		return nil, err
	}
	return &identity{tls.Certificate{Certificate: [][]byte{certificate}, PrivateKey: privateKey}, publicKey}, nil
}

func (id *identity) verify(state tls.ConnectionState) error {
	if len(state.PeerCertificates) == 0 || !id.publicKey.Equal(state.PeerCertificates[0].PublicKey) {
		return errStranger
	}
	return nil
}

// tlsConfig is for either side of a link between edges.
func (id *identity) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{id.certificate},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // the key is checked in place of a name and an authority
		VerifyConnection:   id.verify,
	}
}

// natsConfig also accepts the operator's own server, if that has an ordinary certificate for one of the URLs.
func (id *identity) natsConfig(urls string) *tls.Config {
	config := id.tlsConfig()
	config.MinVersion = tls.VersionTLS12
	config.VerifyConnection = func(state tls.ConnectionState) error {
		isFor := func(address string) bool { return isCertifiedFor(state.PeerCertificates, address) }
		if slices.ContainsFunc(strings.Split(urls, ","), isFor) {
			return nil
		}
		return id.verify(state)
	}
	return config
}

func isCertifiedFor(chain []*x509.Certificate, address string) bool {
	parsed, err := url.Parse("nats://" + withoutScheme(strings.TrimSpace(address)))
	if err != nil || parsed.Hostname() == "" || len(chain) == 0 {
		return false
	}
	options := x509.VerifyOptions{DNSName: parsed.Hostname(), Intermediates: x509.NewCertPool()}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err = chain[0].Verify(options)
	return err == nil
}

func withoutScheme(address string) string {
	if _, rest, found := strings.Cut(address, "://"); found {
		return rest
	}
	return address
}
