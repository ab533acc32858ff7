package preload

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/serve/shelf"
)

// fetchesAtOnce keeps a long link busy, and leaves most of a shared one to viewers.
const fetchesAtOnce = 3

const needsCredentials = "it was fetched with credentials, so viewers need theirs too; --open gives it to everyone who can reach the edge"

// fetchAll stores all that the record's pages name, and then the record. before may be nil.
func (j *job) fetchAll(address string, before *shelf.Record) error {
	objects, err := j.objectsAt(address)
	if err != nil {
		return err
	}
	limitBytes := j.PinLimitBytes
	if before != nil && before.Pinned && !before.IsPlainFile() && len(objects) > 0 && !slices.Contains(before.Objects, j.request(objects[len(objects)-1].url).URLKey()) &&
		!slices.Contains(before.Objects, j.request(objects[len(objects)/2].url).URLKey()) && len(before.Choices) == len(j.record.Choices) {
		limitBytes += before.SizeBytes // it has been published again, and the old version stays until the new one is whole
	}
	j.record.Objects, j.record.SizeBytes = nil, 0
	j.update(func(p *Progress) { p.Objects, p.Done, p.StoredBytes, p.Pinned = len(objects), 0, 0, j.record.Pinned })
	outer := j.ctx
	workers, ctx := errgroup.WithContext(outer)
	j.ctx = ctx
	workers.SetLimit(fetchesAtOnce)
	for i := 0; i < len(objects) && ctx.Err() == nil; i++ {
		workers.Go(func() error { return j.forgive(objects[i], j.store(objects[i], limitBytes)) })
	}
	err, j.ctx = cmp.Or(workers.Wait(), outer.Err()), outer
	switch {
	case err != nil:
		return err
	case j.record.Missing(j.Cache.Store) > 0:
		return errors.New("the cache has evicted some of it already; use --pin, fewer --rungs, or a larger --cache-size")
	}
	j.record.Warnings, j.record.SizeBytes = j.progress.Warnings, j.progress.StoredBytes
	if err = j.Cache.Store.SyncFolders(); err == nil {
		err = j.Shelf.Put(j.Cache.Store, &j.record)
	}
	if err == nil {
		j.pinned = nil
	}
	return nameFullDisk(err)
}

// forgive passes over an object that the title may lack, and notes an extra that must be left out.
func (j *job) forgive(o object, err error) error {
	switch {
	case o.mayLack && (errors.Is(err, errNotFound) || (o.atSec == beforeAll && IsLasting(err))):
		j.update(func(p *Progress) { p.Objects-- })
		return nil
	case o.extra != "" && IsLasting(err):
		j.update(func(*Progress) { j.leftOut[o.extra] = err })
	}
	return err
}

func nameFullDisk(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return errors.New("the disk of the data directory is full; free some space, or lower --cache-size")
	}
	return err
}

// requestFor takes an object for media, since a manifest names it.
func (j *job) requestFor(o object) *cache.Request {
	r := j.request(o.url)
	r.Listed = true
	return r.Slice(o.slice)
}

// store makes sure that an object is on disk, marked, and pinned if that is wanted.
func (j *job) store(o object, limitBytes int64) error {
	var sizeBytes int64
	r := j.requestFor(o)
	_, err := j.download(r, func(e *cache.Entry) ([]byte, error) {
		switch {
		case e.Refusal == httpcache.CannotWrite:
			return nil, j.whyNotStored()
		case e.Refusal != "":
			return nil, lastingError{fmt.Errorf("it cannot be cached: %s", e.Refusal.Advice())}
		case e.Response.VariesOnCredentials():
			j.warn("some of it varies on the credentials that were sent, so only viewers who send the same can play it without the origin")
		case e.Response.IsGuarded() && !j.Open:
			j.warn(needsCredentials)
		}
		e.AwaitSize()
		sizeBytes = e.SizeBytes
		return nil, e.Copy(io.Discard)
	})
	if err != nil {
		return err
	}
	e := j.Cache.Peek(r)
	if e == nil {
		return j.whyNotStored()
	}
	e.Close()
	key, ledger := e.Object.Key, j.Cache.Store.Ledger
	if !j.Cache.MarkPreloaded(key, j.Open, j.Guard.Digests(r)) {
		return j.whyNotStored()
	}
	pins := j.record.Pinned && !ledger.IsKept(key)
	if pins && !ledger.Keep(key, limitBytes) {
		return fmt.Errorf("there is no room to pin it within %s; choose fewer --rungs, --unpin another title, or raise --pin-share or --cache-size", bytesize.Size(j.PinLimitBytes))
	}
	j.update(func(p *Progress) {
		p.Done, p.StoredBytes, j.record.Objects = p.Done+1, p.StoredBytes+sizeBytes, append(j.record.Objects, key)
		if pins {
			j.pinned = append(j.pinned, key)
		}
	})
	if pins {
		return nameFullDisk(j.Cache.Store.Sync(key))
	}
	return nil
}

func (j *job) whyNotStored() error {
	if _, full := datadir.FreeBytes(j.Cache.Store.Dir); full {
		return lastingError{nameFullDisk(syscall.ENOSPC)}
	}
	return lastingError{errors.New("it was fetched, but is not on disk: --cache-size leaves no room for it, or the edge's log has the cause")}
}
