package store

import (
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

// An entry is what is kept in memory of each stored object.
type entry struct {
	sizeBytes  int64  // of the body; only approximate until the file has been opened
	checkedNS  int64  // the file's modification time when its body was last known to be right
	generation uint32 // changes when the file does
	opened     bool
	unfit      bool // as a substitute
}

// An index lists the stored objects. It is split by a key's first byte, so that no lock is held for long or by all.
// Whoever changes an entry must hold its key's stripe.
type index struct {
	shards     [256]indexShard
	generation atomic.Uint32
}

type indexShard struct {
	sync.RWMutex
	entries map[Key]entry
	members map[family]map[Key]struct{} // the variants and slices of each URL that has any
}

func (x *index) get(key Key) (entry, bool) {
	s := &x.shards[key[0]]
	s.RLock()
	defer s.RUnlock()
	e, ok := s.entries[key]
	return e, ok
}

// put records a new or changed file.
func (x *index) put(key Key, e entry) {
	e.generation = x.generation.Add(1)
	x.amend(key, e)
}

// amend records what has been learnt of a file that is unchanged.
func (x *index) amend(key Key, e entry) {
	s := &x.shards[key[0]]
	s.Lock()
	defer s.Unlock()
	s.entries[key] = e
	if f, isMember := split(key); isMember {
		if s.members[f] == nil {
			s.members[f] = map[Key]struct{}{}
		}
		s.members[f][key] = struct{}{}
	}
}

func (x *index) remove(key Key) {
	s := &x.shards[key[0]]
	s.Lock()
	defer s.Unlock()
	delete(s.entries, key)
	if f, isMember := split(key); isMember {
		delete(s.members[f], key)
		if len(s.members[f]) == 0 {
			delete(s.members, f)
		}
	}
}

// familyOf returns the keys of all that is stored for the URL with that key.
func (x *index) familyOf(key Key) []Key {
	s := &x.shards[key[0]]
	s.RLock()
	defer s.RUnlock()
	f, _ := split(key)
	keys := slices.Collect(maps.Keys(s.members[f]))
	if _, ok := s.entries[key]; ok {
		keys = append(keys, key)
	}
	return keys
}

func (x *index) count() (objects int) {
	for i := range x.shards {
		x.shards[i].RLock()
		objects += len(x.shards[i].entries)
		x.shards[i].RUnlock()
	}
	return objects
}

// Keys yields the keys of the stored objects, in a new order each time. No lock is held while the caller has one,
// so an object that comes or goes meanwhile may or may not be among them.
func (s *Store) Keys() iter.Seq[Key] {
	return func(yield func(Key) bool) {
		var keys []Key
		for _, i := range rand.Perm(len(s.index.shards)) {
			shard := &s.index.shards[i]
			shard.RLock()
			keys = slices.AppendSeq(keys[:0], maps.Keys(shard.entries))
			shard.RUnlock()
			for _, key := range keys {
				if !yield(key) {
					return
				}
			}
		}
	}
}
