package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func write(t *testing.T, path string, text []byte) string {
	t.Helper()
	if err := atomicfile.Write(path, text); err != nil {
		t.Fatal(err)
	}
	return path
}

// certificateFor returns what the edge shows for a name, or nil.
func certificateFor(p process, name string) *x509.Certificate {
	conn, err := tls.Dial("tcp", strings.TrimPrefix(p.url, "http://"), &tls.Config{
		ServerName:         name,
		InsecureSkipVerify: true,
	})
	if err != nil {
		return nil
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

func TestCertificatesAreChosenByNameAndFollowTheirFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := edgetest.NewPair("a.test")
	second := edgetest.NewPair("*.b.test")
	renewed := edgetest.NewPair("*.b.test")
	write(t, dir+"/credentials/tls-key", first.KeyPEM)
	cmd := command(t, "nearhit", "serve", "--origin", "http://127.0.0.1:1", "--data", dir, "--listen", "127.0.0.1:0",
		"--admin", "off",
		"--tls-cert", write(t, dir+"/a.pem", first.CertPEM), "--tls-key", "tls-key",
		"--tls-cert", write(t, dir+"/b,1.pem", bytes.ReplaceAll(second.CertPEM, []byte("\n"), []byte("\r\n"))),
		"--tls-key", write(t, dir+"/b.key", second.KeyPEM))
	cmd.Env = append(cmd.Env, "CREDENTIALS_DIRECTORY="+dir+"/credentials")
	p := process{url: startUntil(t, cmd, `msg=serving listen=(\S+)`)[1]}
	for name, want := range map[string]edgetest.Pair{
		"a.test":     first,
		"TV.b.test":  second,
		"other.test": first,
		"":           first,
	} {
		if !want.TLS.Leaf.Equal(certificateFor(p, name)) {
			t.Errorf("%q got another certificate", name)
		}
	}
	write(t, dir+"/b,1.pem", renewed.CertPEM)
	time.Sleep(1100 * time.Millisecond)
	if !second.TLS.Leaf.Equal(certificateFor(p, "tv.b.test")) {
		t.Error("a certificate was taken before its key")
	}
	write(t, dir+"/b.key", renewed.KeyPEM)
	edgetest.Eventually(t, "the renewed certificate", func() bool {
		return renewed.TLS.Leaf.Equal(certificateFor(p, "tv.b.test"))
	})
}

// loopbackDNS answers every question for an IPv4 address with loopback.
func loopbackDNS(t *testing.T) string {
	address := freeAddress(t)
	for _, network := range []string{"udp", "tcp"} {
		server := &dns.Server{
			Addr: address,
			Net:  network,
			Handler: dns.HandlerFunc(func(w dns.ResponseWriter, question *dns.Msg) {
				answer := new(dns.Msg).SetReply(question)
				if q := question.Question[0]; q.Qtype == dns.TypeA {
					answer.Answer = []dns.RR{
						&dns.A{
							Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass},
							A:   net.IPv4(127, 0, 0, 1),
						},
					}
				}
				_ = w.WriteMsg(answer)
			}),
		}
		go func() { _ = server.ListenAndServe() }()
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return address
}

func TestCertificateIsObtainedFromPebbleAndKept(t *testing.T) {
	t.Parallel()
	dir, authority, listen := t.TempDir(), freeAddress(t), freeAddress(t)
	_, port, _ := net.SplitHostPort(listen)
	root := write(t, dir+"/pebble.pem", edgetest.OwnPair().CertPEM)
	settings := fmt.Appendf(nil,
		`{"pebble": {"listenAddress": %q, "certificate": %q, "privateKey": %q, "tlsPort": %s, "httpPort": 1}}`,
		authority, root, write(t, dir+"/pebble.key", edgetest.OwnPair().KeyPEM), port)
	pebble := exec.CommandContext(t.Context(), testenv.Program(t, "pebble"), "-config",
		write(t, dir+"/pebble.json", settings), "-dnsserver", loopbackDNS(t))
	pebble.Env = append(os.Environ(), "PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0")
	startUntil(t, pebble, "ACME directory available")
	edgetest.Eventually(t, "Pebble to listen", func() bool {
		return certificateFor(process{url: authority}, "") != nil
	})
	// The authority is outside the allowed network, as a real one would be.
	args := []string{
		"--origin", "http://127.0.0.1:1", "--data", filepath.Join(dir, "data"), "--listen", listen, "--allow",
		"10.0.0.0/8",
		"--acme-domain", "video.example.test", "--acme-directory", "https://" + authority + "/dir", "--acme-ca", root,
	}
	var obtained []*x509.Certificate
	for range 2 {
		p := serve(t, args...)
		edgetest.Eventually(t, "a certificate", func() bool { return certificateFor(p, "video.example.test") != nil })
		obtained = append(obtained, certificateFor(p, "video.example.test"))
		_, _ = pebble.Process.Kill(), p.Process.Signal(syscall.SIGTERM)
		_ = p.Wait()
	}
	c := obtained[0]
	if !strings.Contains(c.Issuer.CommonName, "Pebble") || c.VerifyHostname("video.example.test") != nil ||
		!c.Equal(obtained[1]) {
		t.Errorf("got a certificate for %q from %s", c.DNSNames, c.Issuer)
	}
}

func TestTwentyReloadsUnderLoadLoseNoRequest(t *testing.T) {
	t.Parallel()
	dir, titles := t.TempDir(), smallTitles()
	origins := []string{edgetest.NewOrigin(t, titles).URL, edgetest.NewOrigin(t, titles).URL}
	configure := func(round int, more string) string {
		return write(t, dir+"/edge.toml", fmt.Appendf(nil,
			"origin = [%q]\npolicy = %q\nmax-backhaul-mbps = %d\ntls-cert = %q\ntls-key = %q\n%s",
			origins[round/2%2], []string{"a3c", "rule", "closest"}[round%3], 500*(round%2), dir+"/cert.pem",
			dir+"/key.pem", more))
	}
	write(t, dir+"/cert.pem", edgetest.OwnPair().CertPEM)
	write(t, dir+"/key.pem", edgetest.OwnPair().KeyPEM)
	plain := freeAddress(t)
	p := serve(t, "--config", configure(0, ""), "--data", dir, "--listen-plain", plain, "--cache-size", "2MB")
	crowds := []*crowd{{catalogue: titles}, {catalogue: titles}} // over HTTP/1.1 and HTTP/2
	crowds[0].during(t, "http://"+plain, 8, func() {
		crowds[1].during(t, strings.Replace(p.url, "http", "https", 1), 8, func() {
			for round := 1; round <= 20; round++ {
				configure(round, "")
				if round%2 == 0 {
					_ = p.Process.Signal(syscall.SIGHUP)
				} else {
					output(t, command(t, "nearhit", "reload", "--admin", p.admin))
				}
				edgetest.Eventually(t, "the new policy", func() bool {
					return p.status(t).Policy == []string{"a3c", "rule", "closest"}[round%3]
				})
				crowds[round%2].more(t, 30)
			}
			configure(0, "split = [")
			text, err := command(t, "nearhit", "reload", "--admin", p.admin).CombinedOutput()
			if err == nil || !strings.Contains(string(text), "edge.toml") || p.status(t).Policy != "closest" {
				t.Errorf("a bad file gave %s", text)
			}
			configure(0, "memory-size = \"1GB\"\nlog-format = \"json\"")
			contains(t, output(t, command(t, "nearhit", "reload", "--admin", p.admin)), "policy a3c",
				"need a restart: log-format, memory-size")
		})
	})
	for _, c := range crowds {
		c.check(t, false)
	}
}
