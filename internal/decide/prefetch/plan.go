package prefetch

// This file decides where a window's expected requests are to be served from,
// within the edges' storage, links and processors (Behravesh et al., section III).

// A Way is how a request is served. Its value is the paper's utility α.
type Way int

// The ways. Local covers both what is cached and what is prefetched.
const (
	Origin Way = iota + 1
	NeighbourTranscode
	LocalTranscode
	Neighbour
	Local
)

// A Node is what one edge can spend in the window.
type Node struct {
	StorageBytes  int64 // for prefetched segments
	BackhaulBytes int64 // for those that no edge holds yet
	LinkBytes     int64 // for requests that neighbours serve
	Transcodes    int
}

// A Segment is one stretch of a title, in at most 32 renditions.
type Segment struct {
	SizesBytes []int64  // by rung, rising
	Held       []uint32 // by node: a bit for each rung that it has
}

// A Request is expected at a node.
type Request struct{ Node, Segment, Rung int }

// A Problem is one window.
type Problem struct {
	Nodes    []Node
	Segments []Segment
	Requests []Request
	// ByBytes maximises byte hits: each request counts by its size.
	ByBytes bool
}

// A Source is where a request's bytes come from. Node and Rung mean nothing for the Origin.
type Source struct {
	Way        Way
	Node, Rung int
}

// A Plan is the answer to a Problem.
type Plan struct {
	Prefetches []Request // the most valuable first
	Sources    []Source  // by request
	Value      float64   // the sum of α, each times the request's megabytes if ByBytes
}

func (p *Problem) sizeBytes(r Request) int64 { return p.Segments[r.Segment].SizesBytes[r.Rung] }

func (p *Problem) weight(r Request) float64 {
	if p.ByBytes {
		return float64(p.sizeBytes(r)) / 1e6
	}
	return 1
}

// needsBackhaul reports whether no edge holds the rendition.
func (p *Problem) needsBackhaul(r Request) bool {
	for _, held := range p.Segments[r.Segment].Held {
		if held>>r.Rung&1 == 1 {
			return false
		}
	}
	return true
}

// way returns how r is served from a rung, not below its own, at a node.
func (r Request) way(node, rung int) Way {
	way := Local
	if node != r.Node {
		way--
	}
	if rung != r.Rung {
		way -= Local - LocalTranscode
	}
	return way
}
