// Package store keeps response bodies in files, hot ones also in memory, within a byte limit.
//
// A file ends with its response and checksums, so the files alone are the truth:
// the ledger in bbolt adds utilities, and can be lost. Bodies are not synced: a file
// that a crash left unfinished fails its checksum and is dropped. Folders are, after
// a replacement or a purge, so that a crash does not bring the old object back.
package store

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
)

// blockBytes is what a file's size is rounded up to, as on disk.
const blockBytes = 4096

// Config sets up a Store.
type Config struct {
	Dir                        string
	CapacityBytes, MemoryBytes int64
	Ledger                     *cachepolicy.Ledger
	Logger                     *slog.Logger
	// Pinned, if set, returns keys that are to be kept, whatever the ledger remembers, and whether there are no others.
	Pinned func() (keys map[Key]bool, areAll bool)
}

// A Store is safe for concurrent use. Its locks are taken in the order they are declared.
type Store struct {
	Config
	// OnChange, if set before the store is used, is told of each object that comes or goes.
	OnChange   func(key Key, stored bool)
	objectsDir string

	roomMu        sync.Mutex
	reservedBytes int64         // by fills in progress
	cleared       chan struct{} // closed when all victims chosen so far are deleted; nil before the first

	stripes [256]stripe

	index index

	memory      *lru.Table[Key, *Object]
	memoryBytes atomic.Int64 // including copies that have left memory but are still being sent

	fills, evictions, damaged atomic.Uint64
	detached                  atomic.Bool
}

// A stripe is held while a key's file, entry and memory copy change together.
type stripe struct {
	sync.Mutex
	// inPlace are the fills whose file has its final name already. One leaves when that name is taken from it.
	inPlace map[Key]*Fill
	// unsynced is set when a file of the stripe's folder has been replaced or purged since the last SyncFolders.
	unsynced atomic.Bool
}

func diskBytes(fileBytes int64) int64 { return (fileBytes + blockBytes - 1) / blockBytes * blockBytes }

// ifCurrent runs do under the key's stripe, unless the file has changed since that generation.
func (s *Store) ifCurrent(key Key, generation uint32, do func(entry)) {
	s.stripes[key[0]].Lock()
	defer s.stripes[key[0]].Unlock()
	if e, ok := s.index.get(key); ok && e.generation == generation && !s.detached.Load() {
		do(e)
	}
}

// Has reports whether a key is stored.
func (s *Store) Has(key Key) bool {
	_, ok := s.index.get(key)
	return ok
}

// Size returns that of a stored body. It is approximate until the object has been opened.
func (s *Store) Size(key Key) (sizeBytes int64, ok bool) {
	e, ok := s.index.get(key)
	return e.sizeBytes, ok
}

// Substitute returns a stored object's size, unless it has been marked unfit.
func (s *Store) Substitute(key Key) (sizeBytes int64, ok bool) {
	e, ok := s.index.get(key)
	return e.sizeBytes, ok && !e.unfit
}

// MarkUnfit makes Substitute pass over an object until it is stored or refreshed again.
func (s *Store) MarkUnfit(o *Object) {
	s.ifCurrent(o.Key, o.generation, func(e entry) {
		e.unfit = true
		s.index.amend(o.Key, e)
	})
}

// Remove deletes one object. Those who have it open can go on reading.
func (s *Store) Remove(key Key) {
	s.stripes[key[0]].Lock()
	defer s.stripes[key[0]].Unlock()
	s.remove(key)
}

func (s *Store) remove(key Key) {
	if s.detached.Load() {
		return
	}
	s.index.remove(key)
	s.memory.Remove(key)
	delete(s.stripes[key[0]].inPlace, key)
	if err := os.Remove(s.path(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.Logger.Warn("cannot delete a cached file", "error", err)
	}
	s.Ledger.Remove(key)
	if s.OnChange != nil {
		s.OnChange(key, false)
	}
}

// Family returns the keys of all that is stored for a URL.
func (s *Store) Family(url string) []Key { return s.index.familyOf(KeyOf(url)) }

// Sync makes an object outlast a loss of power, from the next SyncFolders on.
func (s *Store) Sync(key Key) error {
	f, err := openRegular(s.path(key), os.O_RDONLY)
	if err != nil {
		return err
	}
	s.stripes[key[0]].unsynced.Store(true)
	return errors.Join(f.Sync(), f.Close())
}

// Invalidate deletes all that is stored for a URL, and returns the number of objects.
func (s *Store) Invalidate(url string) int {
	keys := s.Family(url)
	for _, key := range keys {
		s.Remove(key)
		s.stripes[key[0]].unsynced.Store(true)
	}
	return len(keys)
}

// Purge deletes the objects that match, and returns their number. It reads the end of every file.
func (s *Store) Purge(match func(*httpcache.Response) bool) (count int) {
	for key := range s.Keys() {
		s.stripes[key[0]].Lock()
		if o, _, err := s.openFile(key); err == nil {
			o.Close()
			if match(o.Response) {
				s.remove(key)
				s.stripes[key[0]].unsynced.Store(true)
				count++
			}
		}
		s.stripes[key[0]].Unlock()
	}
	return count
}

// SyncFolders makes the replacements and purges so far outlast a loss of power.
func (s *Store) SyncFolders() (err error) {
	for folder := range s.stripes {
		if unsynced := &s.stripes[folder].unsynced; unsynced.Swap(false) {
			syncErr := atomicfile.SyncFolder(s.folderPath(folder))
			if syncErr != nil && !errors.Is(syncErr, fs.ErrNotExist) {
				unsynced.Store(true)
				err = syncErr
			}
		}
	}
	return err
}

// Stats are a store's gauges and counters.
type Stats struct {
	Objects                int
	UsedBytes, MemoryBytes int64
	Evictions, Damaged     uint64
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	return Stats{s.index.count(), s.Ledger.UsedBytes(), s.memoryBytes.Load(), s.evictions.Load(), s.damaged.Load()}
}
