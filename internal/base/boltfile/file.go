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
	setAsideAt atomic.Pointer[time.Time]
}

// OpenOrReplace opens a file for writing. If load fails, the file counts as damaged, and load is called again with a new one.
func OpenOrReplace(path string, logger *slog.Logger, load func(*bolt.DB) error) (*File, error) {
	f := &File{path: path, logger: logger}
	db, err := Open(path, false, load)
	_, isPath := errors.AsType[*fs.PathError](err)
	if _, isSystem := errors.AsType[syscall.Errno](err); err != nil && !errors.Is(err, ErrLocked) && !isPath && !isSystem {
		db, err = f.replace(err, load)
	}
	f.db.Store(db)
	return f, err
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
	return Open(f.path, false, load)
}

// IsReadOnly reports whether it is from [OpenToRead].
func (f *File) IsReadOnly() bool { return f.logger == nil }

// Use runs work under [Guard]. The database may be another, and empty, each time.
func (f *File) Use(work func(*bolt.DB) error) error {
	db := f.db.Load()
	err := Guard(func() error { return work(db) })
	if !errors.Is(err, ErrDamaged) || f.IsReadOnly() {
		return err
	}
	f.replacing.Lock()
	defer f.replacing.Unlock()
	if f.db.Load() == db {
		fresh, replaceErr := f.replace(err, loadNothing)
		if replaceErr != nil {
			return errors.Join(err, replaceErr)
		}
		f.db.Store(fresh)
		go Guard(db.Close) //nolint:errcheck // a panic may have left it locked, so nothing waits for this
	}
	return err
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
func (f *File) Close() error { return Guard(f.db.Load().Close) }
