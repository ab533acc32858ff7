package preload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/serve/shelf"
)

// A Gate lets a request go to the origin when it may, and runs fetch for it. fetch may be cut short, and is then run again.
type Gate func(ctx context.Context, r *cache.Request, fetch func(context.Context) error) error

// ErrRefused is returned when the origin will not give a title without a viewer's credentials.
var ErrRefused = errors.New("it needs a viewer's token")

// A BusyError is an origin's request to be left alone for a while.
type BusyError struct {
	error
	RetryAfter time.Duration // 0 if it has named no time
}

// Fill fetches the best rung up to kbps with audio and subtitles, as far as untilSec. What is stale is confirmed.
// It sends no credentials but the operator's, and leaves no record, mark or pin.
func (e Edge) Fill(ctx context.Context, target string, kbps, untilSec float64, gate Gate) error {
	j := &job{Edge: e, Order: Order{URL: target}, ctx: ctx, gate: gate, report: func(Progress) {}, leftOut: map[string]error{}}
	j.header.Set("User-Agent", "nearhit-fill")
	address, _, err := j.findTitle()
	if err != nil {
		return err
	}
	j.record.Choices = []shelf.Choice{{Rungs: []string{fmt.Sprintf("%.0fk", math.Ceil(kbps))}}}
	if err = j.addManifest(address, nil, 0, false); err != nil {
		return err
	}
	objects, err := j.objectsAt(address)
	for i := 0; i < len(objects) && objects[i].atSec < untilSec && err == nil; i++ {
		if o := objects[i]; !o.isKey && o.extra == "" {
			_, err = j.download(j.requestFor(o), func(e *cache.Entry) ([]byte, error) {
				if e.Refusal != "" {
					return nil, lastingError{fmt.Errorf("it cannot be cached: %s", e.Refusal.Advice())}
				}
				return nil, e.Copy(io.Discard)
			})
			err = j.forgive(o, err)
		}
	}
	return cmp.Or(err, ctx.Err())
}
