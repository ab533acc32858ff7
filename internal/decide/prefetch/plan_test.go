package prefetch

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/test/testenv"
)

func TestPlansKeepEveryLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := GenerateProblem(rapid.Uint64().Draw(t, "seed"), 3, rapid.IntRange(0, 80).Draw(t, "requests"), 0)
		p.ByBytes = rapid.Bool().Draw(t, "by bytes")
		some := rapid.Int64Range(0, 60)
		for i := range p.Nodes {
			p.Nodes[i] = Node{
				1e6 * some.Draw(t, "storage"), 1e6 * some.Draw(t, "backhaul"), 1e6 * some.Draw(t, "link"),
				rapid.IntRange(0, 2).Draw(t, "cores"),
			}
		}
		plan, left := p.Solve(), slices.Clone(p.Nodes)
		for _, r := range plan.Prefetches {
			left[r.Node].StorageBytes -= p.sizeBytes(r)
			if p.needsBackhaul(r) {
				left[r.Node].BackhaulBytes -= p.sizeBytes(r)
			}
		}
		for i, s := range plan.Sources {
			r := p.Requests[i]
			if s.Way == Origin {
				continue
			}
			there := p.Segments[r.Segment].Held[s.Node]>>s.Rung&1 == 1 ||
				slices.Contains(plan.Prefetches, Request{s.Node, r.Segment, s.Rung})
			if !there || s.Rung < r.Rung || s.Way != r.way(s.Node, s.Rung) {
				t.Fatalf("%+v cannot be served by %+v", r, s)
			}
			if s.Node != r.Node {
				left[r.Node].LinkBytes -= p.sizeBytes(r)
			}
			if s.Rung != r.Rung {
				left[s.Node].Transcodes--
			}
		}
		if slices.ContainsFunc(left, func(n Node) bool {
			return min(n.StorageBytes, n.BackhaulBytes, n.LinkBytes, int64(n.Transcodes)) < 0
		}) {
			t.Fatalf("left: %+v", left)
		}
	})
}

func TestHeuristicIsNearTheSolversOptimum(t *testing.T) {
	testenv.Program(t, "glpsol", "cbc")
	const windows = 8
	meanGap := 0.0
	for seed := range uint64(windows) {
		p := GenerateProblem(seed, 3, 14, 25e6)
		p.ByBytes = seed%2 == 1
		optimum, proven, err := p.Bound(t.Context(), 60)
		if err != nil || !proven || p.Solve().Value > optimum+1e-6 {
			t.Fatal(optimum, proven, err, p.Solve().Value)
		}
		meanGap += (1 - p.Solve().Value/optimum) / windows
	}
	if meanGap > 0.03 {
		t.Errorf("the mean gap is %.1f%%", 100*meanGap)
	}
}

func BenchmarkTenThousandRequests(b *testing.B) {
	p := GenerateProblem(1, 1000, 10_000, 3e9)
	for b.Loop() {
		p.Solve()
	}
}
