// Package front is what the pipeline knows of HTTP: a request that has been read, and a way to answer it.
// Each protocol is a package below this one, and only that package knows its library.
package front

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// A Handler answers requests. It must call Start and End, and may use neither argument after it returns.
type Handler interface {
	Serve(*Request, Responder)
}

// A Request is a viewer's request. Its strings may be kept, but share one block of memory, so clone those that are kept
// for long.
type Request struct {
	Method, Host string
	Target       string // the path and query as they were sent
	Version      string // such as "1.1"
	Header       httpcache.Header
	Body         *Body // nil if there is none

	Peer  netip.Addr
	Plain bool // it came without TLS
	Line  Line
	// Gone, unless it is nil, is closed when the viewer gives up this request alone.
	Gone <-chan struct{}
	// Duplex is what the viewer sends after a 101. It is nil in a protocol without those.
	Duplex    Duplex
	ArrivedAt time.Time
	RoundTrip time.Duration // 0 if unknown
}

// A Duplex is a connection that has changed its protocol.
type Duplex interface {
	io.Reader
	SetReadDeadline(time.Time) error
}

// A Head is a response but for its body. The front adds what frames the body, and a Date if there is none.
type Head struct {
	Status      int
	Header      httpcache.Header
	LengthBytes int64 // −1 if unknown
}

// A Responder sends one response. The body goes to its Sink, between Start and End.
type Responder interface {
	cache.Sink
	// Start reports whether a body may follow, which it may not after HEAD, 204 and 304.
	Start(Head) (takesBody bool)
	// End sends what is still queued. If cause is set, the viewer can tell that the body broke off.
	// sentBytes includes the head.
	End(cause error) (sentBytes int64, err error)
	// Connection returns the connection, which may be kept.
	Connection() Connection
}

// A Connection finds out when responses have reached the viewer.
type Connection interface {
	// Await tells the receipt when all that has been sent has arrived. Only the handler may call it.
	Await(r Receipt, now time.Time)
	// Check does not wait for the next poll to find that out. Any goroutine may call it.
	Check(now time.Time)
}

// A Line stands for a connection. It is comparable, and holds nothing else in memory once that has closed.
type Line interface {
	// IsOpen reports whether the viewer can still send on it. It may cost a system call.
	IsOpen() bool
}

// An End is how a response's way to the viewer ended.
type End struct {
	At       time.Time
	Complete bool
	Measured bool // At is when the viewer acknowledged the last byte, or the best guess at it
}

// A Receipt is told once how a response ended. It must not call the connection, nor panic, because it may be told on
// any goroutine.
type Receipt interface{ Delivered(End) }

// Refusal returns the fields and the text of an error of the edge's own.
func Refusal(cause string) (httpcache.Header, []byte) {
	return httpcache.Header{
		{Name: "Content-Type", Value: "text/plain; charset=utf-8"},
		{Name: "Cache-Control", Value: "no-store"},
	}, []byte("nearhit: " + cause + "\n")
}

// MaxHeaderBytes limits a request, with its first line.
const MaxHeaderBytes = 16 << 10

// HeadTooLong is what a request past that is told.
var HeadTooLong = fmt.Sprintf("the URL and headers are longer than %d bytes", MaxHeaderBytes)

// Refuse answers a request that no Handler gets.
func Refuse(r Responder, status int, cause string) {
	header, text := Refusal(cause)
	if r.Start(Head{Status: status, Header: header, LengthBytes: int64(len(text))}) {
		r.Queue(text)
	}
	_, _ = r.End(nil)
}

// NotAllowed is what a viewer from another network is told.
const NotAllowed = "this edge does not serve your network"

// Networks are a set of addresses.
type Networks []netip.Prefix

// Hold reports whether an address is in one of them.
func (n Networks) Hold(address netip.Addr) bool {
	return slices.ContainsFunc(n, func(p netip.Prefix) bool { return p.Contains(address.WithZone("")) })
}
