package pipeline

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/splice"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A form is what a reply's body is.
type form uint8

const (
	ownForm    form = iota // the edge's own answer, which has no entry
	passed                 // the origin's answer to the request as it was, with its conditions and its range
	exact                  // the object that was asked for, perhaps edited
	virtual                // another rendition
	transcoded             // the requested one, made here
)

// sharing says to whom a cache downstream may hand a reply.
type sharing uint8

const (
	anyone  sharing = iota // as the origin says
	undated                // likewise, but it rests on more than the origin's response, so its date says too little
	// thisViewer is for a reply that lacks what others may need: parameter sets after a virtual hit, or rungs of a
	// manifest.
	thisViewer
)

// A cutting says whether a range may be cut from a reply.
type cutting uint8

const (
	cuttable cutting = iota
	// The viewer may hold the start of other bytes, so it is sent the whole.
	sentWhole
	keptWhole // and a proxy on the way must not cut it either
)

// A coding says whether the edge compresses a reply.
type coding uint8

const (
	asStored coding = iota
	plainThisTime
	gzipped
)

// A reply is what has been opened for sending, and how it is to differ from the origin's response.
type reply struct {
	form    form
	sharing sharing
	cutting cutting
	coding  coding

	entry *cache.Entry
	own   front.Head   // in place of an entry's
	plan  *splice.Plan // edits to the body, if any
	text  []byte       // in place of the body, if not nil
	// derivation names how the body was changed, for its entity tag.
	derivation string
	// manyForms says that other requests may get the same object edited in another way.
	manyForms bool

	standIn standIn // unless the form is exact
}

// A standIn describes a body that is not the requested rendition's own.
type standIn struct {
	kbps           float64
	url            string // its cache key, unless it was transcoded
	askedWasCached bool
}

func (r *reply) standsIn() bool { return r.form == virtual || r.form == transcoded }

// refusal returns an error of the edge's own, which has no Cache-Status.
func refusal(status int, cause string) reply {
	header, text := front.Refusal(cause)
	return reply{own: front.Head{Status: status, Header: header}, text: text}
}

func refusalFor(err error) reply {
	var netErr net.Error
	switch {
	case errors.Is(err, origin.ErrNoRoute):
		return refusal(http.StatusNotFound, err.Error())
	case errors.Is(err, origin.ErrDotSegment):
		return refusal(http.StatusBadRequest, err.Error())
	case errors.Is(err, cache.ErrNotCached):
		return refusal(http.StatusGatewayTimeout, err.Error())
	case errors.Is(err, cache.ErrBusy):
		busy := refusal(http.StatusServiceUnavailable, err.Error())
		busy.own.Header.Add("Retry-After", "2")
		return busy
	case errors.Is(err, origin.ErrTimeout), errors.As(err, &netErr) && netErr.Timeout():
		return refusal(http.StatusGatewayTimeout, "the origin did not answer in time")
	default:
		return refusal(http.StatusBadGateway,
			"the origin is unreachable or its answer is unusable; the edge's log has the cause")
	}
}

// entries are those that a request has opened. All are closed when it settles, also after a panic.
type entries []*cache.Entry

// hold returns e, which may be nil.
func (all *entries) hold(e *cache.Entry) *cache.Entry {
	if e != nil {
		*all = append(*all, e)
	}
	return e
}

// drop closes one early, because an unread fetch would hold back those who share it.
func (all *entries) drop(e *cache.Entry) {
	if i := slices.Index(*all, e); i >= 0 {
		*all = slices.Delete(*all, i, i+1)
		e.Close()
	}
}

func (all *entries) closeAll() {
	for len(*all) > 0 {
		all.drop((*all)[0])
	}
}

// untilFetched is the context of a viewer's wait. That ends with the fetch, which the origin's timeout and a shutdown
// bound.
var untilFetched = context.Background()
