// Package lru is a table that is bounded by the weight of its values, and forgets those that have not been used lately.
//
// Every cache hit reads such tables, so a read locks only one of many shards and
// merely marks its value. A marked value is passed over once when its turn to
// leave comes, which is close to least-recently-used order.
package lru

import (
	"container/list"
	"hash/maphash"
	"sync"
)

// A Table is safe for concurrent use.
type Table[K comparable, V any] struct {
	seed    maphash.Seed
	shards  [64]shard[K, V]
	onLeave func(V)

	writing       sync.Mutex // is taken before a shard's lock
	queue         list.List  // of *item; the front is the next to leave
	weight, limit int64
}

type shard[K comparable, V any] struct {
	sync.Mutex
	items map[K]*item[K, V]
	_     [48]byte // gives each shard its own line of the processor's cache
}

type item[K comparable, V any] struct {
	key    K
	value  V
	weight int64
	used   bool // needs the shard's lock
	place  *list.Element
}

// New returns an empty table. onLeave, if set, is called for each value that is
// evicted, replaced or removed. It must not change the table.
func New[K comparable, V any](limit int64, onLeave func(V)) *Table[K, V] {
	return &Table[K, V]{seed: maphash.MakeSeed(), limit: limit, onLeave: onLeave}
}

func (t *Table[K, V]) shardOf(key K) *shard[K, V] {
	return &t.shards[maphash.Comparable(t.seed, key)%uint64(len(t.shards))]
}

// Get returns a value and marks it as used.
func (t *Table[K, V]) Get(key K) (value V, ok bool) {
	s := t.shardOf(key)
	s.Lock()
	defer s.Unlock()
	found := s.items[key]
	if found == nil {
		return value, false
	}
	found.used = true
	return found.value, true
}

// Add puts a value in, and evicts others to stay within the limit.
func (t *Table[K, V]) Add(key K, value V, weight int64) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.remove(key)
	t.add(key, value, weight)
}

// GetOrAdd returns the key's value. If there is none, create makes it while other writers wait. It weighs 1.
func (t *Table[K, V]) GetOrAdd(key K, create func() V) V {
	if value, ok := t.Get(key); ok {
		return value
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	value, ok := t.Get(key)
	if !ok {
		value = create()
		t.add(key, value, 1)
	}
	return value
}

func (t *Table[K, V]) add(key K, value V, weight int64) {
	if weight > t.limit {
		if t.onLeave != nil {
			t.onLeave(value)
		}
		return
	}
	for spared := 0; t.weight+weight > t.limit; {
		oldest, _ := t.queue.Front().Value.(*item[K, V])
		if spared < t.queue.Len() && t.unmark(oldest) {
			t.queue.MoveToBack(oldest.place)
			spared++
		} else {
			t.remove(oldest.key)
		}
	}
	added := &item[K, V]{key: key, value: value, weight: weight}
	added.place = t.queue.PushBack(added)
	t.weight += weight
	s := t.shardOf(key)
	s.Lock()
	defer s.Unlock()
	if s.items == nil {
		s.items = map[K]*item[K, V]{}
	}
	s.items[key] = added
}

func (t *Table[K, V]) unmark(it *item[K, V]) (wasUsed bool) {
	s := t.shardOf(it.key)
	s.Lock()
	defer s.Unlock()
	wasUsed, it.used = it.used, false
	return wasUsed
}

// Remove takes a key out.
func (t *Table[K, V]) Remove(key K) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.remove(key)
}

func (t *Table[K, V]) remove(key K) {
	s := t.shardOf(key)
	s.Lock()
	left := s.items[key]
	delete(s.items, key)
	s.Unlock()
	if left == nil {
		return
	}
	t.queue.Remove(left.place)
	t.weight -= left.weight
	if t.onLeave != nil {
		t.onLeave(left.value)
	}
}

// Keys returns a copy of the keys.
func (t *Table[K, V]) Keys() []K {
	t.writing.Lock()
	defer t.writing.Unlock()
	keys := make([]K, 0, t.queue.Len())
	for place := t.queue.Front(); place != nil; place = place.Next() {
		it, _ := place.Value.(*item[K, V])
		keys = append(keys, it.key)
	}
	return keys
}
