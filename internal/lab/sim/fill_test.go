package sim

import (
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

func TestFillingGainsOnTheSecondDayWithinItsBudget(t *testing.T) {
	s, _ := scenario.Reference("school")
	s.Videos = 30
	s.Viewers = 6
	s.BackhaulMbps = 2.5
	s.OpenHours = []float64{8, 9}
	s.RunSec = 34 * 3600
	s.ScoredSec = 24 * 3600
	links, _ := s.Links(traces.Generate(1, 10))
	run := func(when, budget string) scenario.Metrics {
		rules, _ := filling.Parse(when, budget)
		return New(s.Draw(links, 1), Edge{Policy: agent.DefaultRule(), Fill: rules}, 1).Run()
	}
	off, on := run("off", ""), run("10:00-20:00", "2GB/day")
	if on.QoE < off.QoE+0.1 || on.FillGBPerDay > 2 || off.FillGBPerDay > 0 {
		t.Errorf("QoE %.2f without, and %.2f with %.2f GB a day", off.QoE, on.QoE, on.FillGBPerDay)
	}
}
