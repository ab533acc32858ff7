package origin

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"
)

// authorize adds the proxy's credentials, if its URL has any.
func (p *pool) authorize(header http.Header) {
	if p.proxy.User != nil {
		header.Set("Proxy-Authorization", basicCredentials(p.proxy.User))
	}
}

// tunnel has the proxy at the other end of tcp connect it to the origin.
func (p *pool) tunnel(ctx context.Context, tcp net.Conn) error {
	defer context.AfterFunc(ctx, func() { _ = tcp.Close() })()
	_ = tcp.SetDeadline(time.Now().Add(p.timeout))
	request := &http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Opaque: p.address},
		Host:   p.address,
		Header: http.Header{"User-Agent": {"nearhit"}},
	}
	p.authorize(request.Header)
	if err := request.Write(tcp); err != nil {
		return err
	}
	// Nothing follows the answer, because in TLS the client speaks first.
	answer := bufio.NewReader(io.LimitReader(tcp, maxHeaderBytes))
	response, err := http.ReadResponse(answer, request) //nolint:bodyclose // its body is the tunnel
	if err != nil {
		return fmt.Errorf("the proxy: %w", err)
	}
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the proxy answered %d; check --origin-proxy", response.StatusCode)
	}
	return nil
}
