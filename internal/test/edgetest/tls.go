package edgetest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/nearhit/nearhit/edge"
)

// A Pair is a self-signed certificate and its key.
type Pair struct {
	CertPEM, KeyPEM []byte
	TLS             tls.Certificate
}

// NewPair returns one for loopback and the names.
func NewPair(names ...string) (p Pair) {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{
		DNSNames:    names,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().AddDate(1, 0, 0),
	}
	cert, _ := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	secret, _ := x509.MarshalPKCS8PrivateKey(key)
	p.CertPEM = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	p.KeyPEM = pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})
	p.TLS, _ = tls.X509KeyPair(p.CertPEM, p.KeyPEM) // a test would fail on its first handshake
	return p
}

// OwnPair is that of every Rig with TLS.
var OwnPair = sync.OnceValue(func() Pair { return NewPair() })

// Trust returns a client's settings that accept OwnPair.
func Trust() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(OwnPair().TLS.Leaf)
	return &tls.Config{RootCAs: roots}
}

// OverHTTP2 adjusts a Rig so that its URL has TLS, and its client speaks HTTP/2.
func OverHTTP2(c *edge.Config) { c.TLS = &tls.Config{Certificates: []tls.Certificate{OwnPair().TLS}} }

// OverHTTP3 is the same for HTTP/3.
func OverHTTP3(c *edge.Config) {
	OverHTTP2(c)
	c.HTTP3 = true
}

// OverTLS is the same for HTTP/1.1.
func OverTLS(c *edge.Config) {
	OverHTTP2(c)
	c.HTTP2 = false
}

// Front adjusts every Rig first, if it is set. It lets the same tests run over another protocol.
var Front func(*edge.Config)

// NewTransport returns one with connections of its own, which speaks the best protocol that the edge has.
func (r *Rig) NewTransport() http.RoundTripper {
	tcp := &http.Transport{
		DisableCompression:  true,
		MaxIdleConnsPerHost: 64,
		TLSClientConfig:     Trust(),
		ForceAttemptHTTP2:   true,
	}
	if r.Config.HTTP3 {
		quic := &http3.Transport{DisableCompression: true, TLSClientConfig: Trust()}
		r.tb.Cleanup(func() { _ = quic.Close() })
		return byScheme{tcp, quic}
	}
	return tcp
}

// Apart returns the rig as another device sees it, which has connections of its own.
func (r *Rig) Apart() *Rig {
	other, client := *r, *r.Client
	client.Transport, other.Client = r.NewTransport(), &client
	r.tb.Cleanup(client.CloseIdleConnections)
	return &other
}

type byScheme struct {
	*http.Transport
	secure *http3.Transport
}

func (t byScheme) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Scheme == "https" {
		return t.secure.RoundTrip(r)
	}
	return t.Transport.RoundTrip(r)
}
