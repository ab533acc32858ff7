package eval

import (
	"testing"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

func TestTrimmedIsTheBestOfAllLaddersWithTheLowestRung(t *testing.T) {
	s, _ := scenario.Reference("starved")
	s.Viewers, s.Videos, s.BackhaulMbps, s.CacheBytes, s.RunSec, s.ScoredSec = 16, 8, 4, 500e6, 1200, 600
	links, _ := s.Links(traces.Generate(1, 10))
	job := Job{Scenario: s, Links: links, FirstSeed: 1, Seeds: 2}
	trimmed, _ := ParseContender("trimmed:lru", nil, nil)
	contenders := []Contender{trimmed}
	for rungs := uint32(1); rungs < 32; rungs += 2 {
		contenders = append(contenders, trim{rungs, trimmed.Edge.Eviction}.applied(Contender{Edge: trimmed.Edge}))
	}
	if err := job.Trim(t.Context(), contenders); err != nil {
		t.Fatal(err)
	}
	results, _ := job.Run(t.Context(), contenders...)
	for _, r := range results[1:] {
		if r.QoE > results[0].QoE {
			t.Errorf("%v gets %.3f, and the ladder found, %v, only %.3f",
				r.LadderKbps, r.QoE, results[0].LadderKbps, results[0].QoE)
		}
	}
}
