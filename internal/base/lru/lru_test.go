package lru

import (
	"testing"

	"pgregory.net/rapid"
)

func TestEveryValueIsEitherHeldOrHasLeftOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const limit = 10
		left, weights := map[int]int{}, map[int]int64{}
		table := New[int](limit, func(value int) { left[value]++ })
		for value := range rapid.IntRange(1, 60).Draw(t, "steps") {
			switch key := rapid.IntRange(0, 7).Draw(t, "key"); rapid.IntRange(0, 3).Draw(t, "step") {
			case 0:
				table.Get(key)
			case 1:
				table.Remove(key)
			default:
				weights[value] = rapid.Int64Range(1, limit+1).Draw(t, "weight")
				table.Add(key, value, weights[value])
			}
		}
		heldWeight := int64(0)
		for key := range 8 {
			if value, ok := table.Get(key); ok {
				left[value]++
				heldWeight += weights[value]
			}
		}
		for value := range weights {
			if left[value] != 1 || heldWeight > limit {
				t.Fatalf("value %d is accounted for %d times; the weight is %d", value, left[value], heldWeight)
			}
		}
	})
}

func TestUsedValueOutlastsAnUnusedOne(t *testing.T) {
	table := New[string, int](2, nil)
	table.Add("used", 1, 1)
	table.Add("unused", 2, 1)
	table.Get("used")
	table.Add("new", 3, 1)
	if _, ok := table.Get("used"); !ok {
		t.Error("the used value has left")
	}
}

func TestReplacedKeyNeverVanishes(t *testing.T) {
	table, done := New[string, int](2, nil), make(chan struct{})
	table.Add("key", 0, 1)
	go func() {
		defer close(done)
		for value := range 20_000 {
			table.Add("key", value, int64(1+value%2))
		}
	}()
	for missed := false; !missed; {
		select {
		case <-done:
			return
		default:
			_, ok := table.Get("key")
			missed = !ok
		}
	}
	t.Error("a reader found no value while it was being replaced")
}
