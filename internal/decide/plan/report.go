package plan

import (
	"fmt"
	"math/bits"
)

// A Report is the plan as an operator sees it. docs/admin.md describes its JSON.
type Report struct {
	CapacityMbps float64 `json:"capacity_mbps"` // 0 while it is unknown
	Viewers      int     `json:"viewers"`
	// PricePerMbps is in QoE, and 0 while there is room.
	PricePerMbps float64       `json:"price_per_mbps"`
	Titles       []TitleReport `json:"titles"`
}

// A TitleReport is one title's plan.
type TitleReport struct {
	Name string `json:"name"`
	// Viewings fade by half in three days. Reuses is how often a segment that is fetched now is expected to be used again.
	Viewings    float64   `json:"viewings"`
	Reuses      float64   `json:"reuses"`
	Watching    int       `json:"watching"`
	PlannedKbps []float64 `json:"planned_kbps"`
	ListedKbps  []float64 `json:"listed_kbps"`
	Why         string    `json:"why"`
}

// Report describes the most watched titles.
func (p *Planner) Report(limit int) Report {
	p.mu.Lock()
	defer p.mu.Unlock()
	prices, watching := p.prices.Load(), map[uint64]int{}
	for _, v := range p.viewings {
		watching[v.title.ID]++
	}
	report := Report{p.link().CapacityMbps, len(p.viewings), 1e3 * prices.perKbps, []TitleReport{}}
	if limit == 0 {
		return report
	}
	records := p.demand.mostWatched()
	for _, r := range records[:min(limit, len(records))] {
		t := TitleReport{
			Name: r.Name, Viewings: r.watchedSec / r.reachedSec, Watching: watching[r.ID],
			PlannedKbps: r.LadderKbps, ListedKbps: r.LadderKbps, Why: "The backhaul has room for every rung.",
		}
		if r.Live {
			t.Viewings = 0
		}
		if prices.perKbps > 0 {
			cached := r.cachedShares()
			o := prices.outlookOf(r, cached, 1)
			planned, _ := o.best(prices.perKbps)
			t.Reuses, t.PlannedKbps, t.ListedKbps = o.reuses, kbpsOf(r.LadderKbps, planned), kbpsOf(r.LadderKbps, prices.listed(r.LadderKbps, planned))
			t.Why = o.explain(r.LadderKbps, cached, bits.Len32(planned)-1)
		}
		report.Titles = append(report.Titles, t)
	}
	return report
}

func kbpsOf(ladderKbps []float64, rungs uint32) (some []float64) {
	for rung, kbps := range ladderKbps {
		if rungs>>rung&1 == 1 {
			some = append(some, kbps)
		}
	}
	return some
}

func (o *outlook) explain(ladderKbps, cached []float64, top int) string {
	text := fmt.Sprintf("A fetched segment should be used %.1f more times", o.reuses)
	if cached != nil && cached[top] > 0 {
		text += fmt.Sprintf(", and %.0f%% of what was watched is cached at %.0f kbit/s", 100*cached[top], ladderKbps[top])
	}
	switch {
	case top == len(ladderKbps)-1:
		return text + ". That pays for its top rung."
	case o.rungs[top+1].reach < 0.25:
		return text + fmt.Sprintf(". Few viewers' links carry %.0f.", ladderKbps[top+1])
	}
	return text + fmt.Sprintf(". At %.0f, it would cost other viewers more than its own would gain.", ladderKbps[top+1])
}
