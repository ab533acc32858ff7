package study

import (
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/lab/chart"
)

// TradeOff trains a learner for each λ₁, and draws what each spends against the start-up delay that it leaves.
func TradeOff(lessons []series.Lesson, viewings []Viewing, seed uint64, title string) ([]byte, error) {
	line := chart.Line{Name: "learner"}
	others := []chart.Line{{Name: "no prefetch"}, {Name: "heuristic"}}
	add := func(to *chart.Line, policies ...policy) {
		money := play("", series.Costs{}, viewings, policies...).CostPerSlot()
		to.X, to.Y = append(to.X, money),
			append(to.Y, play("", series.Costs{Lambda1: 1}, viewings, policies...).CostPerSlot()-money)
	}
	for _, lambda1 := range []float64{0, 0.05, 0.1, 0.2, 0.4, 0.9, 2, 6} {
		costs := series.PaperCosts()
		costs.Lambda1 = lambda1
		add(&line, learned(series.Train(costs, lessons, seed)))
	}
	add(&others[0], heuristic()[0])
	add(&others[1], heuristic()...)
	return chart.Chart{
		Title:   title,
		XLabel:  "money per slot",
		YLabel:  "added start-up delay per slot, s",
		Lines:   append([]chart.Line{line}, others...),
		Markers: true,
	}.SVG()
}
