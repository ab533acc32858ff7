package preload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// A Gate lets a request go to the origin when it may, and runs fetch for it.
// fetch may be cut short, and is then run again.
type Gate func(ctx context.Context, r *cache.Request, fetch func(context.Context) error) error

// ErrRefused is returned when the origin will not give a title without a viewer's credentials.
var ErrRefused = errors.New("it needs a viewer's token")

// A BusyError is an origin's answer that may be another next time.
type BusyError struct {
	error
	Status     int
	RetryAfter time.Duration // 0 if it has named no time
}

// A FillOrder asks for the best rung up to Kbps, with audio and subtitles, as far as UntilSec.
type FillOrder struct {
	Target         string
	Kbps, UntilSec float64
	RoomBytes      int64 // the most that the title may take of the cache
}

// Filled is what a title has in the cache, also if its order has failed.
type Filled struct {
	Kbps      float64 // of the highest rung that was chosen, or 0 if the title names none
	SizeBytes int64
	Keys      []store.Key
}

// Fill returns nil only if all of the title is in the cache. What is stale is confirmed.
// It sends no credentials but the operator's, and leaves no record, mark or pin.
func (e Edge) Fill(ctx context.Context, order FillOrder, gate Gate) (Filled, error) {
	j := &job{
		Edge: e, Order: Order{URL: order.Target}, ctx: ctx, gate: gate, report: func(Progress) {},
		leftOut: map[string]error{},
	}
	j.header.Set("User-Agent", "nearhit-fill")
	// A purge in the middle of the first pass takes what came before it. A second pass fetches that again.
	for pass := 1; ; pass++ {
		filled, err := j.fill(order)
		isLost := func(key store.Key) bool { return !j.Cache.Store.Has(key) }
		if err != nil || !slices.ContainsFunc(filled.Keys, isLost) {
			return filled, cmp.Or(err, ctx.Err())
		}
		if pass == 2 {
			return filled, lastingError{errors.New("some of it was purged or evicted while the rest was fetched")}
		}
	}
}

func (j *job) fill(order FillOrder) (filled Filled, err error) {
	objects, err := j.objectsToFill(order)
	if err != nil {
		return filled, err
	}
	filled.Kbps = j.chosenKbps
	for i, o := range objects {
		c, err := j.fillObject(o)
		if err = j.forgive(o, err); err != nil {
			return filled, err
		}
		if c.key != (store.Key{}) {
			filled.Keys = append(filled.Keys, c.key)
			filled.SizeBytes += c.readBytes
		}
		if expectedBytes := extrapolate(filled.SizeBytes, i+1, len(objects)); expectedBytes > order.RoomBytes {
			return filled, lastingError{
				fmt.Errorf("the cache has no room for it: it takes %s or more, and %s is left; "+
					"shorten the list, or raise --cache-size", bytesize.Size(expectedBytes),
					bytesize.Size(order.RoomBytes)),
			}
		}
	}
	return filled, nil
}

// extrapolate guesses a title's size from its first objects. It errs low while they are few, because they may be
// larger than the rest.
func extrapolate(sizeBytes int64, done, all int) int64 {
	const doubt = 2
	return max(sizeBytes, sizeBytes*int64(all)/int64(done+doubt))
}

func (j *job) objectsToFill(order FillOrder) ([]object, error) {
	address, _, err := j.findTitle()
	if err != nil {
		return nil, lastingError{err}
	}
	j.record = preloads.Record{
		Choices: []preloads.Choice{{Rungs: []string{fmt.Sprintf("%.0fk", math.Ceil(order.Kbps))}}},
	}
	if err := j.addManifest(address, nil, 0, false); err != nil {
		return nil, err
	}
	objects, err := j.objectsAt(address)
	isUnwanted := func(o object) bool { return o.atSec >= order.UntilSec || o.isKey || o.extra != "" }
	return slices.DeleteFunc(objects, isUnwanted), err
}

// fillObject tries twice, because a purge drops the fetch that is in progress.
func (j *job) fillObject(o object) (copyOnDisk, error) {
	for attempt := 1; ; attempt++ {
		var sizeBytes int64
		_, err := j.download(j.requestFor(o), func(e *cache.Entry) (_ []byte, err error) {
			sizeBytes, err = j.readToDisk(e)
			return nil, err
		})
		c, isStored := j.lookUp(o)
		if err == nil && isStored {
			c.readBytes = sizeBytes
			return c, nil
		}
		err = cmp.Or(err, error(errNotStored))
		if attempt == 2 || !errors.Is(err, errNotStored) {
			return copyOnDisk{}, err
		}
	}
}
