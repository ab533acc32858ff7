package preload

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// fetchesAtOnce keeps a long link busy, and leaves most of a shared one to viewers.
const fetchesAtOnce = 3

const needsCredentials = "it was fetched with credentials, so viewers need theirs too; " +
	"--open gives it to everyone who can reach the edge"

// fetchAll stores all that the record's pages name, and then the record. before may be nil.
func (j *job) fetchAll(address string, before *preloads.Record) error {
	objects, err := j.objectsAt(address)
	if err != nil {
		return err
	}
	j.versions.copies = nil
	j.isRenamed = j.hasOtherNames(objects, before)
	j.update(func(p *Progress) {
		p.Objects = len(objects)
		p.Done = 0
		p.StoredBytes = 0
		p.Pinned = j.record.Pinned
	})
	if err := j.storeAll(objects); err != nil {
		return err
	}
	if err := j.checkOneVersion(); err != nil { // versions.go
		return err
	}
	return nameFullDisk(j.saveRecord())
}

// hasOtherNames reports whether a pinned title has been published again under other names.
func (j *job) hasOtherNames(objects []object, before *preloads.Record) bool {
	if before == nil || before.IsPlainFile() || len(objects) == 0 || len(before.Choices) != len(j.record.Choices) {
		return false
	}
	isRecorded := func(o object) bool { return j.isRecorded(j.request(o.url).URLKey()) }
	return !isRecorded(objects[len(objects)/2]) && !isRecorded(objects[len(objects)-1])
}

func (j *job) storeAll(objects []object) error {
	outer := j.ctx
	defer func() { j.ctx = outer }()
	workers, ctx := errgroup.WithContext(outer)
	j.ctx = ctx
	workers.SetLimit(fetchesAtOnce)
	for i := 0; i < len(objects) && ctx.Err() == nil; i++ {
		workers.Go(func() error { return j.forgive(objects[i], j.store(objects[i])) })
	}
	return cmp.Or(workers.Wait(), outer.Err())
}

func (j *job) saveRecord() error {
	r, objects := &j.record, j.Cache.Store
	r.Objects, r.Checksums = nil, nil
	for _, c := range j.versions.copies {
		if !objects.Has(c.storedKey()) || (r.Pinned && !objects.Ledger.IsPinned(c.storedKey())) {
			return errors.New("some of it has been purged or evicted already; " +
				"try again, with --pin, fewer --rungs, or a larger --cache-size")
		}
		r.Objects = append(r.Objects, c.key)
		r.Checksums = append(r.Checksums, c.Checksum)
	}
	r.Warnings = j.progress.Warnings
	r.SizeBytes = j.progress.StoredBytes
	r.ReadUnix = time.Now().Unix()
	if err := objects.SyncFolders(); err != nil {
		return err
	}
	if j.versions.hasStaged {
		return j.Preloads.Replace(objects, r)
	}
	return j.Preloads.Put(objects, r)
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
	if atomicfile.IsDiskFull(err) {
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

// store makes sure that the origin's present version of an object is on disk.
func (j *job) store(o object) error {
	r := j.requestFor(o)
	var earlier *copyOnDisk
	if c, isCached := j.lookUp(o); isCached {
		if _, isSound := j.Cache.Store.Verify(c.storedKey()); isSound {
			earlier = &c
		}
	}
	isTrusted := earlier != nil && earlier.validator == "" && !j.versions.trustsNothing
	if earlier != nil && !isTrusted {
		j.confirmOnce(r, o)
	}
	c, err := j.fetchCopy(o, r)
	if err != nil {
		return err
	}
	c.isTrusted = isTrusted
	j.update(func(p *Progress) {
		p.Done++
		p.StoredBytes += c.readBytes
		j.versions.noteCopy(c, earlier)
	})
	return nil
}

// fetchCopy gets an object through the cache, marks it, and pins it if that is wanted.
func (j *job) fetchCopy(o object, r *cache.Request) (copyOnDisk, error) {
	var sizeBytes int64
	_, err := j.download(r, func(e *cache.Entry) (_ []byte, err error) {
		switch {
		case e.Refusal != "":
		case e.Response.VariesOnCredentials():
			j.warn("some of it varies on the credentials that were sent, " +
				"so only viewers who send the same can play it without the origin")
		case e.Response.IsGuarded() && !j.Open:
			j.warn(needsCredentials)
		}
		sizeBytes, err = j.readToDisk(e)
		return nil, err
	})
	if err != nil {
		return copyOnDisk{}, err
	}
	c, isStored := j.lookUp(o)
	if !isStored || !j.Cache.MarkPreloaded(c.storedKey(), j.Open, j.Guard.Digests(r)) {
		return c, j.whyNotStored()
	}
	c.readBytes = sizeBytes
	if !j.record.Pinned {
		return c, nil
	}
	return c, j.pin(&c)
}

// readToDisk waits until an entry has been stored, and returns its size.
func (j *job) readToDisk(e *cache.Entry) (int64, error) {
	switch e.Refusal {
	case "":
		e.AwaitSize()
		err := e.Copy(io.Discard)
		if err == nil && !e.AwaitStored() {
			err = j.whyNotStored()
		}
		return e.SizeBytes, err
	case httpcache.CannotWrite:
		return 0, j.whyNotStored()
	}
	return 0, lastingError{fmt.Errorf("it cannot be cached: %s", e.Refusal.Advice())}
}

// pin holds only until the next start, unless a record comes to name the object. So a crash leaves no hidden pins.
func (j *job) pin(c *copyOnDisk) error {
	key, ledger := c.storedKey(), j.Cache.Store.Ledger
	if !ledger.IsPinned(key) {
		if !ledger.PinRecorded(key, j.pinLimitBytes(c)) {
			return fmt.Errorf("there is no room to pin it within %s; choose fewer --rungs, --unpin another title, "+
				"or raise --pin-share or --cache-size", bytesize.Size(j.PinLimitBytes))
		}
		j.update(func(*Progress) { j.pinned = append(j.pinned, key) })
	}
	return nameFullDisk(j.Cache.Store.Sync(key))
}

// pinLimitBytes leaves room for the old version of a title, which stays until the new one is whole.
func (j *job) pinLimitBytes(c *copyOnDisk) int64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	before := j.versions.before
	if before != nil && before.Pinned && (j.isRenamed || j.versions.hasStaged || c.isStaged) {
		return j.PinLimitBytes + before.SizeBytes
	}
	return j.PinLimitBytes
}

func (j *job) whyNotStored() error {
	if _, full := datadir.FreeBytes(j.Cache.Store.Dir); full {
		return lastingError{nameFullDisk(syscall.ENOSPC)}
	}
	return errNotStored
}

var errNotStored = lastingError{errors.New("it was fetched, but is not on disk: it has been purged, " +
	"--cache-size leaves no room for it, or the edge's log has the cause")}
