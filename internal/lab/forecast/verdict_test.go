package forecast

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

func TestHeadlineAgreesWithItsPage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := &Forecast{
			LoggedKbps: rapid.SampledFrom([]float64{1000, 2000}).Draw(t, "logged"),
			NeededMbps: 15,
			scoredSec:  200,
		}
		var qoe [4]float64
		for i := range qoe {
			qoe[i] = rapid.SampledFrom([]float64{0.5, 1, 1.02, 1.5}).Draw(t, "QoE")
			run := scenario.Metrics{QoE: qoe[i], BitrateKbps: 1000, FillGBPerDay: 0.3}
			f.Results = append(f.Results, eval.Summarise([]scenario.Metrics{run, run}))
		}
		f.conclude()
		var page strings.Builder
		_ = f.Sheet().WriteText(&page)
		isSure := f.LoggedKbps == 1000
		beats := func(first, second int) bool { return qoe[first] > qoe[second]+0.1 }
		hasAnyGain := beats(trimmed, plain) || beats(nearhit, plain) || beats(filled, plain)
		for text, want := range map[string]bool{
			"no verdict":                 !isSure,
			"would gain.":                isSure && beats(nearhit, plain),
			"would do worse":             isSure && beats(plain, nearhit),
			"nothing to gain":            isSure && !hasAnyGain && !beats(plain, nearhit),
			"trimmed ladder does better": beats(trimmed, nearhit) && beats(trimmed, plain),
			"Filling in idle hours":      beats(filled, nearhit),
			"fetches 0":                  false,
		} {
			if strings.Contains(f.Conclusion, text) != want {
				t.Errorf("%q should be in the headline: %t. It is: %s", text, want, f.Conclusion)
			}
		}
		if strings.Contains(page.String(), "a plain cache needs") != beats(nearhit, plain) {
			t.Errorf("the page is:\n%s", &page)
		}
	})
}
