package plan

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/nearhit/nearhit/internal/decide/levers"
)

// A Report is the plan as an operator sees it. docs/admin.md describes its JSON.
type Report struct {
	CapacityMbps float64 `json:"capacity_mbps"` // 0 while it is unknown
	Viewers      int     `json:"viewers"`
	// PricePerMbps is in QoE, and 0 while there is room.
	PricePerMbps float64       `json:"price_per_mbps"`
	Summary      string        `json:"summary"`
	Titles       []TitleReport `json:"titles"`
}

// A TitleReport is one title's plan.
type TitleReport struct {
	Name string `json:"name"`
	// Viewings fade by half in three days.
	// Reuses is how often a segment that is fetched now is expected to be used again.
	Viewings    float64   `json:"viewings"`
	Reuses      float64   `json:"reuses"`
	Watching    int       `json:"watching"`
	PlannedKbps []float64 `json:"planned_kbps"`
	ListedKbps  []float64 `json:"listed_kbps"`
	Why         string    `json:"why"`
}

// Report describes the most watched ladders. It only reads.
func (p *Planner) Report(limit int) Report {
	current := p.Plan()
	report := Report{
		CapacityMbps: p.Site.Link().CapacityMbps, Viewers: int(current.Site.Viewers),
		PricePerMbps: 1e3 * current.PricePerKbps, Titles: []TitleReport{},
	}
	report.Summary = current.summarise(report.CapacityMbps)
	if limit == 0 {
		return report
	}
	ladders := make([]*ladderPlan, len(current.Site.Ladders))
	for i := range ladders {
		ladders[i] = current.ladders[current.Site.Ladders[i].ID]
	}
	slices.SortStableFunc(ladders, func(a, b *ladderPlan) int { return cmp.Compare(b.WatchedSec, a.WatchedSec) })
	for _, l := range ladders[:min(limit, len(ladders))] {
		report.Titles = append(report.Titles, current.describe(l))
	}
	return report
}

func (p *Plan) summarise(capacityMbps float64) string {
	capacity := fmt.Sprintf("The backhaul carries about %s Mbit/s", humanize.FtoaWithDigits(capacityMbps, 1))
	switch {
	case p.IsShort():
		return capacity + ", which is too little for every viewer's top rung."
	case capacityMbps == 0:
		return "Nothing is rationed, because the backhaul has not been seen to be full."
	case p.Site.Viewers == 0:
		return capacity + ". Nobody is watching, so nothing is rationed."
	case p.Site.TopKbps <= 1e3*capacityMbps:
		return capacity + ", which leaves room for every viewer's top rung."
	}
	return capacity +
		". Nothing is rationed now, because what viewers can use of their titles is cached, shared or fits."
}

func (p *Plan) describe(l *ladderPlan) TitleReport {
	t := TitleReport{
		Name: l.Name, Watching: int(l.Watching),
		PlannedKbps: l.Kbps, ListedKbps: l.Kbps, Why: "Nothing is rationed now.",
	}
	if !l.Live {
		t.Viewings = l.Viewings()
	}
	if !p.IsShort() && !p.cuts(&l.Ladder) {
		return t
	}
	outlook, planned := p.outlookOf(l, l.CachedShares, 1), l.rungs
	if !l.isFollowed() {
		planned, _ = outlook.best(p.PricePerKbps)
	}
	t.Reuses = outlook.reuses
	t.PlannedKbps = kbpsOf(l.Kbps, planned)
	t.ListedKbps = kbpsOf(l.Kbps, levers.Listed(l.Kbps, planned, p.forecast.widestStep))
	t.Why = outlook.explain(l.Kbps, l.CachedShares, bits.Len32(planned)-1)
	return t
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
		text += fmt.Sprintf(", and %.0f%% of what was watched is cached at %.0f kbit/s",
			100*cached[top], ladderKbps[top])
	}
	switch {
	case top == len(ladderKbps)-1:
		return text + ". That pays for its top rung."
	case o.rungs[top+1].reach < 0.25:
		return text + fmt.Sprintf(". Few viewers' links carry %.0f.", ladderKbps[top+1])
	}
	return text + fmt.Sprintf(". At %.0f, it would cost other viewers more than its own would gain.", ladderKbps[top+1])
}
