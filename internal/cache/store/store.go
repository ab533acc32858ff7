// Package store keeps response bodies in files, hot ones also in memory, within a byte limit.
//
// A file ends with its response and checksums, so the files alone are the truth:
// the ledger in bbolt adds utilities, and can be lost. Nothing is synced. A file
// that a crash left unfinished fails its checksum and is dropped.
package store

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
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

	mu         sync.RWMutex
	entries    map[Key]entry
	members    map[family]map[Key]struct{}
	generation uint32

	memory      *lru.Table[Key, *Object]
	memoryBytes atomic.Int64 // including copies that have left memory but are still being sent

	fills, purges, evictions, damaged atomic.Uint64
}

// A stripe is held while a key's file, entry and memory copy change together.
type stripe struct {
	sync.Mutex
	// inPlace are the fills whose file has its final name already. One leaves when that name is taken from it.
	inPlace map[Key]*Fill
}

type entry struct {
	sizeBytes  int64  // of the body; only approximate until the file has been opened
	checkedNS  int64  // the file's modification time when its body was last known to be right
	generation uint32 // changes when the file does
	opened     bool
	unfit      bool // as a substitute
}

func nowSec() float64 { return float64(time.Now().UnixMicro()) / 1e6 }

func diskBytes(fileBytes int64) int64 { return (fileBytes + blockBytes - 1) / blockBytes * blockBytes }

func (s *Store) entry(key Key) (entry, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	e, ok := s.entries[key]
	return e, ok
}

// put needs the key's stripe.
func (s *Store) put(key Key, e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.generation++
	e.generation = s.generation
	s.entries[key] = e
	if f, isMember := split(key); isMember {
		if s.members[f] == nil {
			s.members[f] = map[Key]struct{}{}
		}
		s.members[f][key] = struct{}{}
	}
}

// ifCurrent runs do under the key's stripe, unless the file has changed since that generation.
func (s *Store) ifCurrent(key Key, generation uint32, do func(entry)) {
	s.stripes[key[0]].Lock()
	defer s.stripes[key[0]].Unlock()
	if e, ok := s.entry(key); ok && e.generation == generation {
		do(e)
	}
}

// amend needs the key's stripe.
func (s *Store) amend(key Key, e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries[key] = e
}

// Has reports whether a key is stored.
func (s *Store) Has(key Key) bool {
	_, ok := s.entry(key)
	return ok
}

// Substitute returns a stored object's size, unless it has been marked unfit.
func (s *Store) Substitute(key Key) (sizeBytes int64, ok bool) {
	e, ok := s.entry(key)
	return e.sizeBytes, ok && !e.unfit
}

// MarkUnfit makes Substitute pass over an object until it is stored or refreshed again.
func (s *Store) MarkUnfit(o *Object) {
	s.ifCurrent(o.Key, o.generation, func(e entry) {
		e.unfit = true
		s.amend(o.Key, e)
	})
}

// Remove deletes one object. Those who have it open can go on reading.
func (s *Store) Remove(key Key) {
	s.stripes[key[0]].Lock()
	defer s.stripes[key[0]].Unlock()
	s.remove(key)
}

func (s *Store) remove(key Key) {
	s.mu.Lock()
	delete(s.entries, key)
	if f, isMember := split(key); isMember {
		if delete(s.members[f], key); len(s.members[f]) == 0 {
			delete(s.members, f)
		}
	}
	s.mu.Unlock()
	s.memory.Remove(key)
	delete(s.stripes[key[0]].inPlace, key)
	if err := os.Remove(s.path(key)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.Logger.Warn("cannot delete a cached file", "error", err)
	}
	if s.Ledger.Remove(key); s.OnChange != nil {
		s.OnChange(key, false)
	}
}

// Invalidate deletes all that is stored for a URL, and returns the number of objects.
func (s *Store) Invalidate(url string) int {
	key := KeyOf(url)
	f, _ := split(key)
	s.mu.RLock()
	keys := slices.Collect(maps.Keys(s.members[f]))
	if _, ok := s.entries[key]; ok {
		keys = append(keys, key)
	}
	s.mu.RUnlock()
	for _, key := range keys {
		s.Remove(key)
	}
	return len(keys)
}

// DropFills keeps the fills in progress from being stored, for they may hold what is about to be purged.
func (s *Store) DropFills() { s.purges.Add(1) }

// Purges counts the calls of DropFills.
func (s *Store) Purges() uint64 { return s.purges.Load() }

// Purge deletes the objects that match, and returns their number. It reads the end of every file.
func (s *Store) Purge(match func(*httpcache.Response) bool) (count int) {
	s.mu.RLock()
	keys := slices.Collect(maps.Keys(s.entries))
	s.mu.RUnlock()
	for _, key := range keys {
		s.stripes[key[0]].Lock()
		if o, _, err := s.openFile(key); err == nil {
			if o.Close(); match(o.Response) {
				s.remove(key)
				count++
			}
		}
		s.stripes[key[0]].Unlock()
	}
	return count
}

// Stats are a store's gauges and counters.
type Stats struct {
	Objects                int
	UsedBytes, MemoryBytes int64
	Evictions, Damaged     uint64
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	usedBytes := s.Ledger.UsedBytes()
	s.mu.RLock()
	defer s.mu.RUnlock()
	return Stats{len(s.entries), usedBytes, s.memoryBytes.Load(), s.evictions.Load(), s.damaged.Load()}
}
