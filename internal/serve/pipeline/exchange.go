package pipeline

import (
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// An exchange is one request and its reply. Its parts are in the order of the phases that write them.
type exchange struct {
	request   *front.Request
	responder front.Responder
	settings  *Settings
	now       time.Time // when the request arrived

	accepted
	routed
	identified
	choice
	reply
	steered
	shaped
	receipt

	// forwardedFunc is forwardedHeader, bound once so that a request need not allocate it.
	forwardedFunc func() httpcache.Header
}

var exchanges = sync.Pool{New: func() any {
	x := &exchange{}
	x.forwardedFunc = x.forwardedHeader
	return x
}}

func newExchange(request *front.Request, responder front.Responder, settings *Settings) *exchange {
	x, _ := exchanges.Get().(*exchange)
	x.request, x.responder, x.settings, x.now = request, responder, settings, request.ArrivedAt
	return x
}

// release keeps only the room of the exchange's lists.
func (x *exchange) release() {
	header, offers, forwardedFunc := x.head.Header[:0], x.offers[:0], x.forwardedFunc
	*x = exchange{}
	x.head.Header, x.offers, x.forwardedFunc = header, offers, forwardedFunc
	exchanges.Put(x)
}

// A reply is what has been opened for sending: an entry, and how it is to differ from the origin's response.
type reply struct {
	entry *cache.Entry // nil if the edge answers for itself
	own   front.Head   // of that answer

	plan *splice.Plan // edits to the body, if any
	text []byte       // in place of the body, if not nil
	// derivation names how the body was changed, for its entity tag.
	derivation       string
	gzipped, mayGzip bool
	virtualKbps      float64 // of a virtual hit; else 0
	substituteURL    string  // its cache key, unless it was transcoded
	transcoded       bool
	bare             bool // it lacks what other viewers may need: parameter sets after a virtual hit, or rungs of a manifest
	uncut            bool // a proxy must not cut a range from it, for the viewer may hold the start of another rendition
	undated          bool // it rests on more than the origin's response, so its date says too little
	verbatim         bool // the origin has answered the request's conditions and range
	ignoreRange      bool
}

func (x *exchange) is(method string) bool { return x.request.Method == method }

func (x *exchange) path() string {
	path, _, _ := strings.Cut(x.request.Target, "?")
	return path
}

func (x *exchange) nowSec() float64 { return library.UnixSec(x.now) }
