package cache

import "testing"

func TestWideChunksAreBoundedAndComeBack(t *testing.T) {
	buffers := make([]readBuffer, 2*maxWideChunks)
	for i := range buffers {
		buffers[i] = newReadBuffer()
	}
	countWide := func(among []readBuffer, want bool) (n int) {
		for i := range among {
			if len(among[i].next(want)) == wideChunkBytes {
				n++
			}
		}
		return n
	}
	early, late := buffers[:maxWideChunks], buffers[maxWideChunks:]
	if a, b := countWide(early, true), countWide(late, true); a != maxWideChunks || b != 0 {
		t.Fatalf("%d early and %d late fetches got a wide chunk", a, b)
	}
	if a, b := countWide(early, false), countWide(late, true); a != 0 || b != maxWideChunks {
		t.Fatalf("after the early fetches slowed down, %d of them and %d late ones have a wide chunk", a, b)
	}
	for i := range buffers {
		buffers[i].release()
	}
	if len(wideInUse) != 0 {
		t.Errorf("%d wide chunks did not come back", len(wideInUse))
	}
}
