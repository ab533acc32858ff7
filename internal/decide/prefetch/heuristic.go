package prefetch

import (
	"cmp"
	"math/bits"
	"slices"
)

// A demand is the merged requests for one rendition of one segment.
type demand struct {
	Request           // with any of its nodes
	requests  []int32 // their indices, those of the busiest node first
	sizeBytes int64
	density   float64 // weight per byte
}

type solver struct {
	*Problem
	Plan
	left []Node
	held []uint32 // by segment, then node
}

// Solve is the paper's Algorithm 1, with the requests merged and taken by value per byte.
// It packs once with each rendition put wherever there is room, and once with
// each edge's own requests first, and returns the better plan.
func (p *Problem) Solve() Plan {
	demands := p.merge()
	spread, homeFirst := p.pack(demands, false), p.pack(demands, true)
	if homeFirst.Value > spread.Value {
		return homeFirst
	}
	return spread
}

func (p *Problem) merge() (demands []demand) {
	atNode, places := map[Request]int{}, map[Request]int{}
	for i, r := range p.Requests {
		atNode[r]++
		anywhere := Request{0, r.Segment, r.Rung}
		place, ok := places[anywhere]
		if !ok {
			place, places[anywhere] = len(demands), len(demands)
			demands = append(demands, demand{Request: r, sizeBytes: max(1, p.sizeBytes(r))})
		}
		demands[place].requests = append(demands[place].requests, int32(i))
	}
	for i := range demands {
		d := &demands[i]
		slices.SortStableFunc(d.requests, func(a, b int32) int { return atNode[p.Requests[b]] - atNode[p.Requests[a]] })
		d.density = float64(len(d.requests)) * p.weight(d.Request) / float64(d.sizeBytes)
	}
	slices.SortStableFunc(demands, func(a, b demand) int {
		return cmp.Or(cmp.Compare(float32(b.density), float32(a.density)), cmp.Compare(b.sizeBytes, a.sizeBytes))
	})
	return demands
}

func (p *Problem) pack(demands []demand, homeFirst bool) Plan {
	s := solver{Problem: p, left: slices.Clone(p.Nodes), held: make([]uint32, len(p.Segments)*len(p.Nodes))}
	for i, segment := range p.Segments {
		copy(s.holders(i), segment.Held)
	}
	if homeFirst {
		s.placeFirstCopies(demands, false, true)
	}
	// What can be transcoded from another copy gains less from one of its own.
	s.placeFirstCopies(demands, true, true)
	s.placeFirstCopies(demands, true, false)
	for _, d := range demands {
		for _, i := range d.requests {
			s.place(p.Requests[i])
		}
	}
	s.assign()
	return s.Plan
}

func (s *solver) holders(segment int) []uint32 { return s.held[segment*len(s.Nodes):][:len(s.Nodes)] }

// placeFirstCopies gives each demand one copy: where it is asked for most or, if anywhere is set, where it fits best.
func (s *solver) placeFirstCopies(demands []demand, anywhere, sparing bool) {
	spare := make([]int, len(s.Nodes))
	for node := range spare {
		spare[node] = s.Nodes[node].Transcodes
	}
	for _, d := range demands {
		holders := s.holders(d.Segment)
		if slices.ContainsFunc(holders, func(held uint32) bool { return held>>d.Rung&1 == 1 }) {
			continue
		}
		if node := s.transcoder(d.Request, spare); sparing && node >= 0 && spare[node] >= len(d.requests) {
			spare[node] -= len(d.requests)
			continue
		}
		if slices.ContainsFunc(d.requests, func(i int32) bool { return s.place(s.Requests[i]) }) || !anywhere {
			continue
		}
		best := -1
		for node, left := range s.left {
			if s.fits(Request{node, d.Segment, d.Rung}) && (best < 0 || left.StorageBytes < s.left[best].StorageBytes) {
				best = node
			}
		}
		if best >= 0 {
			s.place(Request{best, d.Segment, d.Rung})
		}
	}
}

// transcoder returns a node with a higher rendition and a spare processor, r's own if it can, or −1.
func (s *solver) transcoder(r Request, spare []int) int {
	best := -1
	for node, held := range s.holders(r.Segment) {
		if held>>r.Rung > 1 && spare[node] > 0 && best != r.Node &&
			(best < 0 || node == r.Node || spare[node] > spare[best]) {
			best = node
		}
	}
	return best
}

func (s *solver) fits(r Request) bool {
	left, sizeBytes := &s.left[r.Node], s.sizeBytes(r)
	return sizeBytes <= left.StorageBytes && (sizeBytes <= left.BackhaulBytes || !s.needsBackhaul(r))
}

func (s *solver) place(r Request) bool {
	held := &s.holders(r.Segment)[r.Node]
	if *held>>r.Rung&1 == 1 || !s.fits(r) {
		return false
	}
	s.left[r.Node].StorageBytes -= s.sizeBytes(r)
	if s.needsBackhaul(r) {
		s.left[r.Node].BackhaulBytes -= s.sizeBytes(r)
	}
	*held, s.Prefetches = *held|1<<r.Rung, append(s.Prefetches, r)
	return true
}

// assign gives each request the best way that is left: first copies, then transcodes, to the weightiest requests first.
func (s *solver) assign() {
	s.Sources = make([]Source, len(s.Requests))
	var open []int
	for i, r := range s.Requests {
		holders := s.holders(r.Segment)
		s.Sources[i] = Source{Way: Origin}
		if holders[r.Node]>>r.Rung&1 == 1 {
			s.Sources[i] = Source{Local, r.Node, r.Rung}
		} else if node := slices.IndexFunc(holders, func(held uint32) bool {
			return held>>r.Rung&1 == 1
		}); node >= 0 && s.takeLink(r) {
			s.Sources[i] = Source{Neighbour, node, r.Rung}
		} else {
			open = append(open, i)
		}
	}
	slices.SortStableFunc(open, func(a, b int) int {
		return cmp.Compare(s.weight(s.Requests[b]), s.weight(s.Requests[a]))
	})
	spare := make([]int, len(s.Nodes))
	for node := range spare {
		spare[node] = s.Nodes[node].Transcodes
	}
	for _, remote := range []bool{false, true} {
		for _, i := range open {
			r := s.Requests[i]
			node := s.transcoder(r, spare)
			if s.Sources[i].Way == Origin && (node == r.Node || (remote && node >= 0 && s.takeLink(r))) {
				rung := r.Rung + 1 + bits.TrailingZeros32(s.holders(r.Segment)[node]>>r.Rung>>1)
				s.Sources[i] = Source{r.way(node, rung), node, rung}
				spare[node]--
			}
		}
	}
	for i, r := range s.Requests {
		s.Value += float64(s.Sources[i].Way) * s.weight(r)
	}
}

func (s *solver) takeLink(r Request) bool {
	left := &s.left[r.Node].LinkBytes
	if *left < s.sizeBytes(r) {
		return false
	}
	*left -= s.sizeBytes(r)
	return true
}
