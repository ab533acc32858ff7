// Package lru is a least-recently-used table that is bounded by the weight of its values.
package lru

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A Table is safe for concurrent use.
type Table[K comparable, V any] struct {
	mu            sync.Mutex
	items         *simplelru.LRU[K, item[V]]
	weight, limit int64
}

type item[V any] struct {
	value  V
	weight int64
}

// New returns an empty table. onLeave, if set, is called under the table's lock
// for each value that is evicted, replaced or removed.
func New[K comparable, V any](limit int64, onLeave func(V)) *Table[K, V] {
	t := &Table[K, V]{limit: limit}
	t.items, _ = simplelru.NewLRU(math.MaxInt, func(_ K, left item[V]) { // fails only for a size below 1
		t.weight -= left.weight
		if onLeave != nil {
			onLeave(left.value)
		}
	})
	return t
}

// Get returns a value and marks it as used.
func (t *Table[K, V]) Get(key K) (V, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, ok := t.items.Get(key)
	return found.value, ok
}

// Add puts a value in, and evicts others to stay within the limit.
func (t *Table[K, V]) Add(key K, value V, weight int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.items.Remove(key)
	t.add(key, value, weight)
}

// GetOrAdd returns the key's value, which create makes under the table's lock if there is none. It weighs 1.
func (t *Table[K, V]) GetOrAdd(key K, create func() V) V {
	t.mu.Lock()
	defer t.mu.Unlock()
	if found, ok := t.items.Get(key); ok {
		return found.value
	}
	value := create()
	t.add(key, value, 1)
	return value
}

func (t *Table[K, V]) add(key K, value V, weight int64) {
	t.items.Add(key, item[V]{value, weight})
	for t.weight += weight; t.weight > t.limit; {
		t.items.RemoveOldest()
	}
}

// Remove takes a key out.
func (t *Table[K, V]) Remove(key K) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.items.Remove(key)
}

// Len returns the number of values.
func (t *Table[K, V]) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.items.Len()
}
