package striped

import (
	"sync"
	"testing"
)

func TestNothingIsLostAndAKeyKeepsToItsStripe(t *testing.T) {
	set := New[int]()
	var writers sync.WaitGroup
	for range 8 {
		writers.Go(func() {
			for range 1000 {
				stripe := set.LockAny()
				stripe.Value++
				stripe.Unlock()
			}
		})
	}
	writers.Wait()
	total := 0
	for i := range set {
		total += set[i].Value
	}
	first := set.Lock(7)
	first.Unlock()
	if again := set.Lock(7); total != 8000 || again != first {
		t.Errorf("the total is %d", total)
	}
}
