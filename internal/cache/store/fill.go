package store

import (
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// ErrPurged is returned for a fill that a purge, or another fill, overtook.
var ErrPurged = errors.New("purged while it was fetched")

// A file can be read by its name only once it is whole. That tells the next start what a crash cut short.
const unfinishedMode, finishedMode = 0o200, 0o600

// openRegular spares the attempt of os.OpenFile to add a file to the poller, which costs four system calls.
func openRegular(path string, flags int) (*os.File, error) {
	for {
		fd, err := syscall.Open(path, flags|syscall.O_CLOEXEC, unfinishedMode)
		if err == nil {
			return os.NewFile(uintptr(fd), path), nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return nil, &fs.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

// A Fill is an object being written. One goroutine writes it, and ends with Commit or Abort.
type Fill struct {
	// File can be read at any offset that has been written, also after the end. The caller closes it.
	File *os.File
	Version

	store         *Store
	key           Key
	reservedBytes int64
	aside         bool // its file has a name of its own until Commit
}

// Create begins an object. expectedBytes may be 0 if the size is not known. mayStage allows [Fill.Stage].
func (s *Store) Create(key Key, expectedBytes int64, mayStage bool) (*Fill, error) {
	f := &Fill{store: s, key: key, aside: mayStage}
	if err := f.reserveUpTo(expectedBytes + 1); err != nil {
		return nil, err
	}
	if err := f.createFile(); err != nil {
		f.release()
		return nil, s.noteFailure(err)
	}
	return f, nil
}

// Key returns the key that the object is to be stored under.
func (f *Fill) Key() Key { return f.key }

// createFile takes the final name if that is free, because a rename costs as much as the writing of a small object.
func (f *Fill) createFile() (err error) {
	s, path := f.store, f.store.path(f.key)
	stripe := &s.stripes[f.key[0]]
	stripe.Lock()
	defer stripe.Unlock()
	if s.detached.Load() {
		return ErrNoRoom
	}
	f.aside = f.aside || s.Has(f.key) || stripe.inPlace[f.key] != nil
	if !f.aside {
		f.File, err = createRegular(path)
		if err == nil {
			stripe.inPlace[f.key] = f
		}
		f.aside = errors.Is(err, fs.ErrExist)
		if !f.aside {
			return err
		}
	}
	f.File, err = createRegular(path + "." + strconv.FormatUint(s.fills.Add(1), 10) + fillSuffix)
	return err
}

func createRegular(path string) (*os.File, error) {
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	file, err := openRegular(path, flags)
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(filepath.Dir(path), 0o700) == nil {
		return openRegular(path, flags)
	}
	return file, err
}

// noteFailure frees some space when the disk fills before the cache does, so that the cache goes on turning over.
func (s *Store) noteFailure(err error) error {
	if atomicfile.IsDiskFull(err) {
		for range 4 {
			if key, ok := s.Ledger.Victim(clock.NowSec()); ok && !s.Ledger.IsPinned(key) {
				s.evict(key)
			}
		}
	}
	return err
}

func (f *Fill) reserveUpTo(fileBytes int64) error {
	more := diskBytes(fileBytes) - f.reservedBytes
	if more <= 0 {
		return nil
	}
	if err := f.store.reserve(more); err != nil {
		return err
	}
	f.reservedBytes += more
	return nil
}

func (f *Fill) release() {
	f.store.giveBack(f.reservedBytes)
	f.reservedBytes = 0
}

// Append adds to the body. After an error, what was appended before can still be read.
func (f *Fill) Append(p []byte) error {
	if err := f.write(p); err != nil {
		return err
	}
	f.Version = Version{f.SizeBytes + int64(len(p)), crc32.Update(f.Checksum, castagnoli, p)}
	return nil
}

func (f *Fill) write(p []byte) error {
	if err := f.reserveUpTo(f.SizeBytes + int64(len(p))); err != nil {
		return err
	}
	_, err := f.File.Write(p)
	return f.store.noteFailure(err)
}

// Abort throws the object away.
func (f *Fill) Abort() {
	defer f.release()
	stripe := &f.store.stripes[f.key[0]]
	stripe.Lock()
	defer stripe.Unlock()
	if stripe.inPlace[f.key] == f {
		delete(stripe.inPlace, f.key)
	} else if !f.aside {
		return // the name is another's now
	}
	_ = os.Remove(f.File.Name())
}

// Commit stores the object in place of any other with its key. On failure it aborts.
func (f *Fill) Commit(r *httpcache.Response, place cachepolicy.Place) error {
	end := trailer(f.key, f.Version, r)
	err := f.write(end)
	if err == nil {
		err = f.publish(f.SizeBytes+int64(len(end)), place)
	}
	if err != nil {
		f.Abort()
		return err
	}
	f.release()
	return nil
}

func (f *Fill) publish(fileBytes int64, place cachepolicy.Place) error {
	s := f.store
	_ = f.File.Chmod(finishedMode) // a file system without modes leaves it to the checksums
	stripe := &s.stripes[f.key[0]]
	stripe.Lock()
	defer stripe.Unlock()
	if s.detached.Load() || (!f.aside && stripe.inPlace[f.key] != f) {
		return ErrPurged
	}
	if f.aside {
		if err := syscall.Rename(f.File.Name(), s.path(f.key)); err != nil { // os.Rename would look at the target first
			return err
		}
		stripe.unsynced.Store(true)
	}
	delete(stripe.inPlace, f.key)
	s.list(f.key, f.SizeBytes, fileBytes, place)
	return nil
}

// list records a file that has just got its name. It needs the key's stripe.
func (s *Store) list(key Key, bodyBytes, fileBytes int64, place cachepolicy.Place) {
	s.memory.Remove(key)
	s.index.put(key, entry{sizeBytes: bodyBytes})
	s.Ledger.Add(key, diskBytes(fileBytes), place, clock.NowSec())
	if s.OnChange != nil {
		s.OnChange(key, true)
	}
}

func (s *Store) rewriteTrailer(key Key, bodyBytes int64, end []byte) error {
	f, err := openRegular(s.path(key), os.O_WRONLY)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(end, bodyBytes)
	return errors.Join(err, f.Truncate(bodyBytes+int64(len(end))), f.Close())
}

// Refresh gives a stored body a new response, after the origin has confirmed it.
func (s *Store) Refresh(o *Object, r *httpcache.Response) {
	s.ifCurrent(o.Key, o.generation, func(e entry) {
		s.memory.Remove(o.Key)
		err := s.rewriteTrailer(o.Key, o.SizeBytes, trailer(o.Key, o.Version, r))
		if atomicfile.IsDiskFull(err) { // the old response needs no more room than it had
			err = s.rewriteTrailer(o.Key, o.SizeBytes, trailer(o.Key, o.Version, o.Response))
		}
		if err != nil {
			s.remove(o.Key)
			return
		}
		e.unfit = false
		s.index.put(o.Key, e)
	})
}
