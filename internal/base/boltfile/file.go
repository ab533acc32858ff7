package boltfile

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
)

const damagedSuffix = ".damaged"

// A File is a database that is begun anew whenever damage shows. The damaged one is renamed to end in .damaged.
// It is safe for concurrent use.
type File struct {
	path       string
	logger     *slog.Logger // nil if it is only read
	db         atomic.Pointer[bolt.DB]
	replacing  sync.Mutex
	isClosed   bool // needs replacing
	setAsideAt atomic.Pointer[time.Time]
}

// OpenOrReplace opens a file for writing, and calls load, which must only read, by [View].
// If load fails, the file counts as damaged, and load is called again with a new one.
// If the disk has no room for a new file, load gets nil, and [File.Use] tries again.
func OpenOrReplace(path string, logger *slog.Logger, load func(*bolt.DB) error) (*File, error) {
	f := &File{path: path, logger: logger}
	db, err := f.open(load)
	_, isPath := errors.AsType[*fs.PathError](err)
	_, isSystem := errors.AsType[syscall.Errno](err)
	if err != nil && !errors.Is(err, ErrLocked) && !isPath && !isSystem {
		db, err = f.replace(err, load)
	}
	if atomicfile.IsDiskFull(err) {
		return f, load(nil)
	}
	f.db.Store(db)
	return f, err
}

// open leaves no stump of a new file behind, which would look damaged.
func (f *File) open(load func(*bolt.DB) error) (*bolt.DB, error) {
	info, statErr := os.Stat(f.path)
	db, err := Open(f.path, false, load)
	if isNew := statErr != nil || info.Size() == 0; isNew && atomicfile.IsDiskFull(err) {
		_ = os.Remove(f.path)
	}
	return db, err
}

// View runs read in a transaction. It does nothing if db is nil.
func View(db *bolt.DB, read func(*bolt.Tx) error) error {
	if db == nil {
		return nil
	}
	return db.View(read)
}

// OpenToRead opens a file that is never changed or replaced.
func OpenToRead(path string) (*File, error) {
	f := &File{path: path}
	db, err := Open(path, true, loadNothing)
	f.db.Store(db)
	return f, err
}

func loadNothing(*bolt.DB) error { return nil }

func (f *File) replace(cause error, load func(*bolt.DB) error) (*bolt.DB, error) {
	if err := atomicfile.Rename(f.path, f.path+damagedSuffix); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	f.setAsideAt.Store(new(time.Now()))
	f.logger.Warn("set a damaged file aside", "kept_as", f.path+damagedSuffix, "cause", cause)
	return f.open(load)
}

// IsReadOnly reports whether it is from [OpenToRead].
func (f *File) IsReadOnly() bool { return f.logger == nil }

// Use runs work under [Guard]. The database may be another, and empty, each time.
func (f *File) Use(work func(*bolt.DB) error) error {
	db, err := f.present()
	if err != nil {
		return err
	}
	err = Guard(func() error { return work(db) })
	if !errors.Is(err, ErrDamaged) || f.IsReadOnly() {
		return err
	}
	f.replacing.Lock()
	defer f.replacing.Unlock()
	if f.db.Load() == db {
		fresh, replaceErr := f.replace(err, loadNothing)
		if replaceErr != nil && !atomicfile.IsDiskFull(replaceErr) {
			return errors.Join(err, replaceErr)
		}
		f.db.Store(fresh)
		go Guard(db.Close) //nolint:errcheck // a panic may have left it locked, so nothing waits for this
	}
	return err
}

// present returns the database, which it creates if the disk has had no room for that so far.
func (f *File) present() (*bolt.DB, error) {
	if db := f.db.Load(); db != nil {
		return db, nil
	}
	f.replacing.Lock()
	defer f.replacing.Unlock()
	if f.isClosed {
		return nil, fs.ErrClosed
	}
	if f.db.Load() == nil {
		db, err := f.open(loadNothing)
		if err != nil {
			return nil, err
		}
		f.db.Store(db)
	}
	return f.db.Load(), nil
}

// SetAside returns the name of the damaged file, if one has been set aside within that time and is still there.
func (f *File) SetAside(within time.Duration) string {
	if at := f.setAsideAt.Load(); at != nil && time.Since(*at) < within {
		if _, err := os.Stat(f.path + damagedSuffix); err == nil {
			return f.path + damagedSuffix
		}
	}
	return ""
}

// Close lets go of the file.
func (f *File) Close() error {
	f.replacing.Lock()
	defer f.replacing.Unlock()
	f.isClosed = true
	if db := f.db.Load(); db != nil {
		return Guard(db.Close)
	}
	return nil
}
