package prefetch

import "math/rand/v2"

// GenerateProblem returns a window like those of the paper's evaluation: 12 edges with 4
// cores and 5 Gbit/s between them, live streams at its ladder, and 8 s segments.
func GenerateProblem(seed uint64, streams, requests int, storageBytes int64) *Problem {
	const edges, positions, windowSec = 12, 2, 4
	rng := rand.New(rand.NewPCG(seed, 0))
	p := &Problem{}
	for range edges {
		p.Nodes = append(p.Nodes, Node{
			StorageBytes:  storageBytes,
			BackhaulBytes: int64(20e9/8*windowSec) / edges,
			LinkBytes:     5e9 / 8 * windowSec,
			Transcodes:    4,
		})
	}
	sizesBytes := []int64{1e6, 2.5e6, 5e6, 8e6, 16e6, 35e6}
	for range streams * positions {
		s := Segment{SizesBytes: sizesBytes, Held: make([]uint32, edges)}
		// half have a copy somewhere
		s.Held[rng.IntN(edges)] = 1 << rng.IntN(2*len(sizesBytes)) & (1<<len(sizesBytes) - 1)
		p.Segments = append(p.Segments, s)
	}
	for range requests {
		p.Requests = append(p.Requests, Request{rng.IntN(edges), rng.IntN(len(p.Segments)), rng.IntN(len(sizesBytes))})
	}
	return p
}
