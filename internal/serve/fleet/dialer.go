package fleet

import (
	"bufio"
	"context"
	"crypto/tls"
	"io"
	"net"
	"strings"
	"time"
)

// A natsDialer uses TLS if the server's greeting asks for it, as an edge's own NATS does, and else does without.
// The client library cannot do that with a key of ours: given one, it insists on TLS.
type natsDialer struct{ config *tls.Config }

// SkipTLSHandshake tells the library that Dial has seen to that.
func (natsDialer) SkipTLSHandshake() bool { return true }

// Dial implements nats.CustomDialer.
func (d natsDialer) Dial(network, address string) (net.Conn, error) {
	const mostGreetingBytes = 64 << 10
	ctx, cancel := context.WithTimeout(context.Background(), neighbourTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(neighbourTimeout))
	// The server sends nothing after its greeting until the client has spoken.
	greeting, err := bufio.NewReader(io.LimitReader(conn, mostGreetingBytes)).ReadString('\n')
	if err == nil && strings.Contains(greeting, `"tls_required":true`) {
		secured := tls.Client(conn, d.config)
		conn, err = secured, secured.HandshakeContext(ctx)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{})
	return greetedConn{conn, io.MultiReader(strings.NewReader(greeting), conn)}, nil
}

// A greetedConn gives the server's greeting once more.
type greetedConn struct {
	net.Conn
	reader io.Reader
}

func (c greetedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
