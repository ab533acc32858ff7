// Package pipeline is a request's way from the player to the store or the origin, and back.
//
// Start reading at [Pipeline.Serve], which names the phases in order. Each is a
// function over one exchange, and writes only its own part of that.
// docs/architecture.md draws them.
package pipeline

import (
	"context"
	"crypto/rand"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/trial"
	"github.com/nearhit/nearhit/internal/serve/accesslog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// Parts are what a pipeline works with.
type Parts struct {
	Library    *library.Library
	Viewers    *viewer.Registry
	Prefetcher *ahead.Prefetcher
	Series     *ahead.Series // nil if off
	Transcoder *ahead.Transcoder
	Decisions  *decisions.Log
	Board      *decisions.Board
	Guard      *trial.Guard
	AccessLog  *accesslog.Log // nil if off
	// Accepting ends when the edge begins to shut down.
	Accepting context.Context
}

// A Pipeline answers requests. It implements front.Handler, and is safe for concurrent use.
type Pipeline struct {
	Parts
	Counters Counters

	settings     atomic.Pointer[Settings]
	instance     string // tells this process from others, in Via and in request ids
	startedAt    time.Time
	requests     atomic.Uint64
	originWaitNS atomic.Int64 // until the origin's first byte, smoothed
}

// New returns a pipeline.
func New(parts Parts, settings Settings) *Pipeline {
	p := &Pipeline{Parts: parts, instance: strings.ToLower(rand.Text()[:8]), startedAt: time.Now()}
	p.SetSettings(settings)
	return p
}

// Serve takes one request through all phases.
func (p *Pipeline) Serve(request *front.Request, responder front.Responder) {
	x := newExchange(request, responder, p.settings.Load())
	defer x.release()
	if fault := survive.Run(p.Library.Logger, "a request", func() { p.answer(x) }); fault != nil {
		breakOff(x, fault) // send.go
	}
	_ = survive.Run(p.Library.Logger, "settling a request", func() { p.settle(x) }) // settle.go
}

func (p *Pipeline) answer(x *exchange) {
	p.accept(x) // accept.go: reads the request's fields
	p.route(x)  // route.go: finds the origin, the cache key and the kind of request
	switch x.kind {
	case answered: // the edge has a response of its own
	case pass:
		p.pass(x, "method") // object.go
	case object:
		p.openObject(x) // object.go
	case segmentPart:
		p.identify(x) // identify.go: finds the viewer, and the renditions that can stand in
		p.openPart(x) // resume.go
	case wholeSegment:
		p.identify(x)
		p.chooseAndOpen(x) // choose.go: offers, chooses and opens, until something has opened
		p.steer(x)         // steer.go: chooses the next rung for a viewer who must have exact bytes
	}
	p.shape(x) // shape.go: works out the status, the header and the part of the body
	p.send(x)  // send.go
}
