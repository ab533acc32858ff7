// Package boltfile opens bbolt files so that a lock or damage is an error, not a hang or a crash.
package boltfile

import (
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	// ErrLocked is returned when another process has the file open.
	ErrLocked = errors.New("in use by another nearhit")
	// ErrDamaged is returned when bbolt finds a file's pages inconsistent.
	ErrDamaged = errors.New("the file is damaged")
)

// Guard runs work, which uses bbolt. bbolt panics or faults on damaged pages; Guard returns ErrDamaged.
func Guard(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return work()
}

// Open opens a file and calls load on it.
//
// The free list is saved with each commit. Without that, bbolt rebuilds it on
// opening in a goroutine of its own, where a damaged page cannot be recovered from.
func Open(path string, readOnly bool, load func(*bolt.DB) error) (db *bolt.DB, err error) {
	err = Guard(func() (err error) {
		if err = checkFile(path); err != nil {
			return err
		}
		db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout: 200 * time.Millisecond, ReadOnly: readOnly, FreelistType: bolt.FreelistMapType,
			InitialMmapSize: 1 << 28, // remapping waits for all readers
		})
		if err != nil {
			return err
		}
		return load(db)
	})
	if err == nil {
		return db, nil
	}
	if db != nil {
		_ = Guard(db.Close)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = ErrLocked
	}
	return nil, fmt.Errorf("%s: %w", path, err)
}
