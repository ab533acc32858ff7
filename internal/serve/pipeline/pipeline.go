// Package pipeline is a request's way from the player to the store or the origin, and back.
//
// Start reading at [Pipeline.Serve], which names the phases in order. Each returns a value, which later ones only read.
// Two things gather on the way: the entries that have been opened, and a video segment's delivery, which is its record
// in the log. docs/architecture.md draws the phases.
package pipeline

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/accesslog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/preloads"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// Parts are what a pipeline works with.
type Parts struct {
	Keys       *library.Keys
	Cache      *cache.Cache
	Catalog    *catalog.Catalog
	Manifests  *library.Manifests
	Shapes     *library.Shapes
	Guard      *guard.Guard
	Inquiries  *library.Inquiries
	Neighbours *library.Neighbours
	Purger     *library.Purger
	Preloads   *preloads.Registry

	Core        *choice.Core
	Viewers     *viewer.Registry
	Radios      *viewer.Radios
	DeviceTests *devicetest.Results

	Reader     *ahead.Reader
	Prefetcher *ahead.Prefetcher
	Series     *ahead.Series // nil if off
	Transcoder *ahead.Transcoder

	Decisions *decisions.Log
	Board     *decisions.Board
	Periods   *trial.Periods
	AccessLog *accesslog.Log // nil if off
	Logger    *slog.Logger
	// Accepting ends when the edge begins to shut down.
	Accepting context.Context
}

// A Pipeline answers requests. It implements front.Handler, and is safe for concurrent use.
type Pipeline struct {
	Parts
	Counters Counters

	settings  atomic.Pointer[Settings]
	instance  string // tells this process from others, in Via and in request ids
	startedAt time.Time
	requests  atomic.Uint64
	// replaced are the objects for which someone has had a virtual hit lately, and may try to resume it.
	replaced *lru.Table[store.Key, struct{}]
}

// New returns a pipeline.
func New(parts Parts, settings Settings) *Pipeline {
	const maxReplaced = 100_000
	p := &Pipeline{
		Parts:     parts,
		instance:  strings.ToLower(rand.Text()[:8]),
		startedAt: time.Now(),
		replaced:  lru.New[store.Key, struct{}](maxReplaced, nil),
	}
	p.SetSettings(settings)
	return p
}

// An exchange holds what the phases have returned for one request.
type exchange struct {
	query     query
	target    target
	requester requester
	delivery  *delivery // nil unless a whole video segment is asked for
	reply     reply
	steering  steering
	shaped    shaped
	receipt   receipt

	entries entries
	// forwarded is query.forwardedHeader, bound once so that a request need not allocate it.
	forwarded func() httpcache.Header
}

var exchanges = sync.Pool{New: func() any {
	x := &exchange{}
	x.forwarded = x.query.forwardedHeader
	return x
}}

// Serve takes one request through all phases.
func (p *Pipeline) Serve(request *front.Request, responder front.Responder) {
	x, _ := exchanges.Get().(*exchange)
	x.query = query{Request: request, settings: p.settings.Load(), entries: &x.entries}
	if fault := survive.Run(p.Logger, "a request", func() { p.answer(x, responder) }); fault != nil {
		x.shaped, x.receipt = breakOff(responder, x.shaped, fault) // send.go
	}
	_ = survive.Run(p.Logger, "settling a request", func() { p.settle(x, responder.Connection()) }) // settle.go
	*x = exchange{
		shaped:    shaped{head: front.Head{Header: x.shaped.head.Header[:0]}},
		entries:   x.entries[:0],
		forwarded: x.forwarded,
	}
	exchanges.Put(x)
}

func (p *Pipeline) answer(x *exchange, responder front.Responder) {
	x.query = p.accept(x.query) // accept.go: reads the request's fields
	// route.go: finds the origin, the cache key and the kind of request
	x.target, x.reply = p.route(&x.query, x.forwarded)

	switch x.target.kind {
	case answered: // the edge has a reply of its own
	case relayed:
		x.reply = p.relay(&x.target) // relay.go
	case object:
		x.reply = p.openObject(&x.target) // object.go
	case segmentPart:
		// identify.go: finds the viewer, and what it may get
		x.requester = p.identify(&x.target, responder.Connection())
		x.reply = p.openPart(&x.requester) // resume.go
	case wholeSegment:
		x.requester = p.identify(&x.target, responder.Connection())
		x.delivery = p.arrive(&x.requester) // delivery.go: the decision core observes the viewer
		x.reply = x.delivery.search.run()   // choose.go: chooses and opens, until something has opened
		// steer.go: chooses the next rung for a viewer who must have exact bytes
		x.steering = x.delivery.search.steer(&x.reply)
	}
	x.reply = p.admit(&x.target, &x.requester, x.reply) // admit.go: has the origin check a viewer's credentials
	x.requester.noteServed(&x.reply)
	p.noteServed(&x.target, &x.reply) // expect.go
	// shape.go: works out the status, the header and the part of the body
	x.shaped = shape(&x.target, &x.reply, &x.steering, p.Cache.Origins, x.shaped.head.Header)
	x.delivery.noteEdgeWait(&x.reply, responder)
	x.receipt = p.send(responder, &x.query, &x.reply, &x.shaped, x.steering.pace) // send.go
}
