package library

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	// splitPatience is how long the first viewers of an MPD wait for its files' indexes, which their players would have
	// to fetch too.
	splitPatience = 2 * time.Second
	// A split is made again after this long, because a file can change while its manifest does not.
	resplitAfter, resplitPatience = time.Minute, 250 * time.Millisecond
)

// A splitForm is a manifest in which byte ranges have URLs of their own.
type splitForm struct {
	*Rendering        // nil if none can be made
	purges     uint64 // the catalog's count then
}

// split returns that form of a manifest, or nil. If it is still pending, the catalog is told of the manifest when it is
// known.
func (ms *Manifests) split(r *cache.Request, shown *Rendering, personal, waits bool) (made *Rendering, pending bool) {
	if !shown.hasSpans || !ms.catalog.MaySplit(r.Address, shown.original) {
		return nil, false
	}
	purges := ms.catalog.Purges()
	attempt := shown.splitting.Join(func(a *task.Attempt[splitForm]) bool {
		form, _ := a.Result()
		return form.purges != purges || time.Since(a.StartedAt) > resplitAfter
	}, func(before splitForm) *task.Attempt[splitForm] {
		if before.purges != purges {
			before = splitForm{purges: purges}
		}
		address := r.Address
		viewer := ms.keys.CredentialsOf(r.Address, slices.Clone(r.Header()))
		return task.Start(ms.tasks, "splitting a manifest", before, func(ctx context.Context) (splitForm, error) {
			made := ms.makeSplit(ctx, address, viewer, shown, before.Rendering)
			_, _ = ms.learn(address, cmp.Or(made, shown), personal) // the next request reports an error
			return splitForm{made, purges}, nil
		})
	})
	form, err := attempt.Result()
	if waits && form.Rendering == nil {
		form, err = attempt.Await(splitPatience)
	} else if waits {
		form, err = attempt.Await(resplitPatience)
	}
	return form.Rendering, form.Rendering == nil && errors.Is(err, task.ErrPending)
}

func (ms *Manifests) makeSplit(
	ctx context.Context, address string, viewer Credentials, shown, before *Rendering,
) *Rendering {
	var failed atomic.Bool
	read := func(file string, span manifest.Span) (data []byte, err error) {
		fault := survive.Run(ms.cache.Logger, "reading an index", func() {
			data, err = ms.read(ctx, viewer.RequestListed(manifest.SpanURL(file, span)))
		})
		failed.CompareAndSwap(false, fault != nil || err != nil)
		return data, cmp.Or(fault, err)
	}
	reaches := func(url string) bool { return ms.cache.Origins.ToEdge(address, url) != url }
	if body := (manifest.Splitter{URL: address, Reaches: reaches, Read: read}).Split(shown.original); body != nil {
		made := ms.render(address, body, shown.original, false)
		made.IsSplit = true
		return made
	} else if failed.Load() { // while the origin is down, what was made before still holds
		return before
	}
	return nil
}
