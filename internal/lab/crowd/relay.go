package crowd

import (
	"bytes"
	"context"
	"io"
	"net"
	"regexp"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/lab/shaper"
)

// A relay is one viewer's own link to the cache: an address, a rate and a round trip. It notes which responses pass.
type relay struct {
	net.Listener
	link      *shaper.Link
	roundTrip time.Duration
	from      net.IP
	cache     string

	mu         sync.Mutex
	requestIDs []string
}

var requestID = regexp.MustCompile(`(?i)\r\nX-Request-Id: (\S+)\r\n`)

// Write reads along. A header is sent in one piece, ahead of its body.
func (r *relay) Write(p []byte) (int, error) {
	if bytes.HasPrefix(p, []byte("HTTP/1.1 ")) {
		if found := requestID.FindSubmatch(p); found != nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.requestIDs = append(r.requestIDs, string(found[1]))
		}
	}
	return len(p), nil
}

func (r *relay) serve(ctx context.Context) {
	for {
		browser, err := r.Accept()
		if err != nil {
			return
		}
		go r.carry(ctx, browser)
	}
}

func (r *relay) carry(ctx context.Context, browser net.Conn) {
	defer browser.Close()
	cache, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: r.from}}).DialContext(ctx, "tcp", r.cache)
	if err != nil {
		return
	}
	defer cache.Close()
	go func() {
		defer cache.Close()
		for request := make([]byte, 8<<10); ; {
			n, err := browser.Read(request)
			if err != nil || shaper.Sleep(ctx, r.roundTrip) != nil {
				return
			}
			_, _ = cache.Write(request[:n]) // the other direction sees that it has closed
		}
	}()
	_, _ = r.link.Copy(ctx, io.MultiWriter(r, browser), cache) // until either side leaves
}
