// Package lru is a table that is bounded by the weight of its values, and forgets those that have not been used lately.
//
// Every cache hit reads such tables, so a read takes no lock and
// merely marks its value. A marked value is passed over once when its turn to
// leave comes, which is close to least-recently-used order.
package lru

import (
	"container/list"
	"sync"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/readmap"
)

// A Table is safe for concurrent use.
type Table[K comparable, V any] struct {
	items   readmap.Map[K, *item[K, V]]
	onLeave func(V)

	writing       sync.Mutex
	queue         list.List // of *item; the front is the next to leave
	weight, limit int64
}

type item[K comparable, V any] struct {
	key    K
	value  V
	weight int64
	used   atomic.Bool
	place  *list.Element
}

// New returns an empty table. onLeave, if set, is called for each value that is
// evicted, replaced or removed. It must not change the table.
func New[K comparable, V any](limit int64, onLeave func(V)) *Table[K, V] {
	if onLeave == nil {
		onLeave = func(V) {}
	}
	return &Table[K, V]{items: readmap.New[K, *item[K, V]](), limit: limit, onLeave: onLeave}
}

// Get returns a value and marks it as used.
func (t *Table[K, V]) Get(key K) (value V, ok bool) {
	found, ok := t.items.Load(key)
	if !ok {
		return value, false
	}
	if !found.used.Load() { // a write would take the line from the other cores' caches
		found.used.Store(true)
	}
	return found.value, true
}

// Add puts a value in, and evicts others to stay within the limit. If it replaces one, readers see the old or the new,
// and never neither.
func (t *Table[K, V]) Add(key K, value V, weight int64) {
	t.writing.Lock()
	defer t.writing.Unlock()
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
		t.remove(key)
		t.onLeave(value)
		return
	}
	if old, ok := t.items.Load(key); ok {
		t.unqueue(old)
		defer t.onLeave(old.value)
	}
	for spared := 0; t.weight+weight > t.limit; {
		oldest, _ := t.queue.Front().Value.(*item[K, V])
		if spared < t.queue.Len() && oldest.used.Swap(false) {
			t.queue.MoveToBack(oldest.place)
			spared++
		} else {
			t.remove(oldest.key)
		}
	}
	added := &item[K, V]{key: key, value: value, weight: weight}
	added.place = t.queue.PushBack(added)
	t.weight += weight
	t.items.Store(key, added)
}

// Remove takes a key out.
func (t *Table[K, V]) Remove(key K) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.remove(key)
}

func (t *Table[K, V]) remove(key K) {
	if left, ok := t.items.LoadAndDelete(key); ok {
		t.unqueue(left)
		t.onLeave(left.value)
	}
}

func (t *Table[K, V]) unqueue(left *item[K, V]) {
	t.queue.Remove(left.place)
	t.weight -= left.weight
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

// Values returns a copy of the values, and marks none as used.
func (t *Table[K, V]) Values() []V {
	t.writing.Lock()
	defer t.writing.Unlock()
	values := make([]V, 0, t.queue.Len())
	for place := t.queue.Front(); place != nil; place = place.Next() {
		it, _ := place.Value.(*item[K, V])
		values = append(values, it.value)
	}
	return values
}
