// Package std is the front for HTTP/2, which net/http speaks, and for HTTP/3, which quic-go does.
// Both hand over requests in net/http's types, and carry several at once on a connection.
package std

import (
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// maxStreams bounds the requests that one connection may have under way.
const maxStreams = 100

// A carrier is a connection of either protocol.
type carrier interface {
	front.Connection
	// Begin is told of each request, and returns the round trip, or 0.
	Begin(now time.Time) time.Duration
}

// A session is what the requests of one connection share.
type session struct {
	carrier
	handler front.Handler
	peer    netip.Addr
	line    front.Line
	timeout time.Duration
	stride  link.Stride

	handlers sync.RWMutex // each holds it for reading
	ended    bool
}

type sessionKey struct{}

// end waits for the handlers, which can outlast their connection, and lets no more begin.
func (s *session) end() {
	s.handlers.Lock()
	defer s.handlers.Unlock()
	s.ended = true
}

func serveHTTP(w http.ResponseWriter, r *http.Request) {
	s, _ := r.Context().Value(sessionKey{}).(*session)
	s.handlers.RLock()
	defer s.handlers.RUnlock()
	if s.ended {
		return
	}
	response := &responder{
		session: s,
		w:       w,
		control: http.NewResponseController(w),
		toHead:  r.Method == http.MethodHead,
	}
	defer response.release()
	if request, status, cause := s.read(r, response.control); request != nil {
		if request.Body != nil {
			defer request.Body.Close()
		}
		s.handler.Serve(request, response)
	} else {
		front.Refuse(response, status, cause)
	}
	if !response.whole {
		panic(http.ErrAbortHandler) // resets the stream
	}
}

// read returns a request, or else the status and the cause with which to refuse it.
func (s *session) read(
	r *http.Request, control *http.ResponseController,
) (request *front.Request, status int, cause string) {
	request = &front.Request{
		Method: r.Method, Host: r.Host, Target: r.RequestURI, Version: strconv.Itoa(r.ProtoMajor),
		Header: make(httpcache.Header, 0, len(r.Header)), Peer: s.peer, Line: s.line, ArrivedAt: time.Now(),
		Gone: r.Context().Done(),
	}
	request.RoundTrip = s.Begin(request.ArrivedAt)
	headBytes := len(r.RequestURI)
	for name, values := range r.Header {
		for _, value := range values {
			request.Header.Add(name, value)
			headBytes += len(name) + len(value)
		}
	}
	if headBytes > front.MaxHeaderBytes {
		return nil, http.StatusRequestHeaderFieldsTooLarge, front.HeadTooLong
	}
	if r.ContentLength != 0 && r.Method != http.MethodGet && r.Method != http.MethodHead {
		request.Body = front.NewBody(r.Body, r.ContentLength, control.SetReadDeadline, s.timeout)
	}
	return request, 0, ""
}
