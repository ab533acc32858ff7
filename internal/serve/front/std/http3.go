package std

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/time/rate"

	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// ServeHTTP3 answers viewers on a UDP socket until the group is closed and their connections have ended. It then closes
// the socket and returns nil. When ctx ends, it closes the connections at once, because two processes cannot share the
// socket. resetKey must be secret, and outlast a restart: with it, viewers are told at once that their connection is
// gone.
func ServeHTTP3(
	ctx context.Context,
	socket net.PacketConn,
	handler front.Handler,
	listeners *link.ListenerGroup,
	resetKey quic.StatelessResetKey,
) error {
	defer socket.Close()
	secure := listeners.TLS(http3.NextProtoH3)
	if secure == nil {
		return errors.New("HTTP/3 needs a certificate")
	}
	// Past this many handshakes a second, a newcomer must first show that its address is its own.
	unverified := rate.NewLimiter(100, 100)
	transport := &quic.Transport{
		Conn:                socket,
		StatelessResetKey:   &resetKey,
		VerifySourceAddress: func(net.Addr) bool { return !unverified.Allow() },
	}
	defer transport.Close()
	config := &quic.Config{
		MaxIdleTimeout:     listeners.Timeout,
		KeepAlivePeriod:    listeners.Timeout / 2,
		MaxIncomingStreams: maxStreams,
	}
	listener, err := transport.Listen(secure, &quic.Config{
		GetConfigForClient: func(client *quic.ClientInfo) (*quic.Config, error) {
			if !listeners.Allows(addressOf(client.RemoteAddr)) {
				return nil, errors.New(front.NotAllowed)
			}
			return config, nil
		},
	})
	if err != nil {
		return err
	}
	var connections sync.WaitGroup
	defer connections.Wait()
	defer listener.Close()
	for {
		conn, err := listener.Accept(listeners.Open)
		if listeners.Open.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		connections.Add(1)
		go serveQUIC(conn, handler, listeners)
		go func() { // its handlers may go on for longer
			defer connections.Done()
			select {
			case <-conn.Context().Done():
			case <-ctx.Done():
				_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeRequestCanceled),
					"the edge is being upgraded")
			}
		}()
	}
}

func addressOf(address net.Addr) netip.Addr {
	withPort, _ := netip.ParseAddrPort(address.String())
	return withPort.Addr().Unmap()
}

func serveQUIC(conn *quic.Conn, handler front.Handler, listeners *link.ListenerGroup) {
	c := &quicConn{conn: conn}
	if !listeners.Admit(&c.slot, c, time.Now()) {
		_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad), "too many connections")
		return
	}
	defer c.slot.Release()
	line, closeLine := context.WithCancel(context.Background())
	s := &session{
		carrier: c,
		handler: handler,
		peer:    addressOf(conn.RemoteAddr()),
		line:    quicLine(line.Done()),
		timeout: listeners.Timeout,
	}
	context.AfterFunc(conn.Context(), closeLine)
	server := &http3.Server{
		Handler:        http.HandlerFunc(c.serveHTTP),
		IdleTimeout:    listeners.Timeout,
		MaxHeaderBytes: 2 * front.MaxHeaderBytes,
		ConnContext: func(ctx context.Context, _ *quic.Conn) context.Context {
			return context.WithValue(ctx, sessionKey{}, s)
		},
	}
	// tells the viewer to go away
	defer context.AfterFunc(listeners.Open, func() { _ = server.Shutdown(conn.Context()) })()
	_ = server.ServeQUICConn(conn)
	c.close(http3.ErrCodeNoError)
	s.end()
	c.Check(time.Now().Add(time.Hour))
}

// A quicLine implements front.Line. It is closed with its connection.
type quicLine <-chan struct{}

func (l quicLine) IsOpen() bool {
	select {
	case <-l:
		return false
	default:
		return true
	}
}

// A quicConn implements carrier and link.LimitedConn.
//
// quic-go does not tell what has been acknowledged. But it takes bytes only as fast as it may send them,
// so a response's end has been acknowledged about one round trip after the last write, queues included.
type quicConn struct {
	conn *quic.Conn
	slot link.Slot

	telling  sync.Mutex // as in link.Conn
	mu       sync.Mutex
	requests int
	awaited  []arrival
}

type arrival struct {
	receipt front.Receipt
	at      time.Time
}

func (c *quicConn) serveHTTP(w http.ResponseWriter, r *http.Request) {
	c.count(1)
	defer c.count(-1)
	serveHTTP(w, r)
}

func (c *quicConn) count(requests int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests += requests
	if c.requests > 0 {
		c.slot.MarkBusy()
	} else if !c.slot.MarkIdle(time.Now()) {
		c.Dismiss()
	}
}

func (c *quicConn) roundTrip() time.Duration {
	stats := c.conn.ConnectionStats()
	return max(stats.LatestRTT, stats.SmoothedRTT)
}

func (c *quicConn) Begin(now time.Time) time.Duration {
	// A player that asks as soon as it has a response may be a little ahead of the guess.
	c.deliver(now, now.Add(c.roundTrip()/2))
	return c.conn.ConnectionStats().MinRTT
}

func (c *quicConn) Await(r front.Receipt, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wait := c.roundTrip()
	c.awaited = append(c.awaited, arrival{r, now.Add(wait)})
	time.AfterFunc(wait, func() { c.Check(time.Now()) })
}

func (c *quicConn) Check(now time.Time) { c.deliver(time.Now(), now) }

// deliver ends the deliveries that are due by a time, and those sent before them, whose round trip was then guessed too
// long.
func (c *quicConn) deliver(now, dueBy time.Time) {
	c.telling.Lock()
	defer c.telling.Unlock()
	c.mu.Lock()
	due := c.awaited
	for len(due) > 0 && due[len(due)-1].at.After(dueBy) {
		due = due[:len(due)-1]
	}
	c.awaited = slices.Clone(c.awaited[len(due):])
	c.mu.Unlock()
	for _, a := range due {
		a.receipt.Delivered(front.End{At: now.Add(min(0, a.at.Sub(now))), Complete: true, Measured: true})
	}
}

// Dismiss leaves time to send the last packets again, for nothing is sent after a close.
func (c *quicConn) Dismiss() {
	c.slot.WhenIdle(100*time.Millisecond+5*c.roundTrip(), func() { c.close(http3.ErrCodeNoError) })
}

func (c *quicConn) Abort() { go c.close(http3.ErrCodeRequestCanceled) }

func (c *quicConn) close(code http3.ErrCode) {
	_ = c.conn.CloseWithError(quic.ApplicationErrorCode(code), "")
}
