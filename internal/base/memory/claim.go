package memory

import (
	"runtime/debug"
	"sync/atomic"
)

// A Priority is the share of Go's memory limit that all work in progress may hold before work of that kind is refused.
// The rest is for tables, hot objects, connections and garbage.
type Priority float64

// The priorities. An overloaded edge sheds the first kinds first.
const (
	Background Priority = 0.2
	Passing    Priority = 0.3 // pages, uploads and all else that is not video
	Newcomer   Priority = 0.4
	Watching   Priority = 0.5 // a viewer who has lately been sent video
)

var claimedBytes atomic.Int64

// A Claim is the memory that one piece of work holds. The zero value holds none. It is not safe for concurrent use.
type Claim struct{ sizeBytes int64 }

// Grow reports whether the work may hold so many more bytes. The only work in progress always may.
func (c *Claim) Grow(sizeBytes int64, p Priority) bool {
	allBytes := claimedBytes.Add(sizeBytes)
	isAlone := allBytes == c.sizeBytes+sizeBytes
	if !isAlone && float64(allBytes) > float64(p)*limitBytes() {
		claimedBytes.Add(-sizeBytes)
		return false
	}
	c.sizeBytes += sizeBytes
	return true
}

// limitBytes follows a limit that a program sets while it runs.
func limitBytes() float64 { return min(heapShare*availableBytes(), float64(debug.SetMemoryLimit(-1))) }

// Release gives all back. It may be called again.
func (c *Claim) Release() {
	if c.sizeBytes != 0 {
		claimedBytes.Add(-c.sizeBytes)
		c.sizeBytes = 0
	}
}
