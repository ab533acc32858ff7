package eval

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

func result(policy string, seedQoE ...float64) Result {
	runs := make([]scenario.Metrics, len(seedQoE))
	for i, qoe := range seedQoE {
		runs[i].QoE = qoe
	}
	r := Summarise(runs)
	r.Policy = policy
	return r
}

func wantParts(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%.3000s", part, text)
		}
	}
}

func TestHeadlineNamesAWinnerOnlyOutsideTheInterval(t *testing.T) {
	for want, results := range map[string][]Result{
		"nearhit (a3c) did better than a plain cache (lru), with a QoE of 1.500 against 1.000": {
			result("a3c", 1, 2), result("exact", 0.5, 1.5),
		},
		"nearhit (a3c) did worse than a plain cache (lru)": {
			result("lru", 1, 2), result("a3c", 0.5, 1.5),
		},
		"nearhit (rule) was not clearly better or worse than a plain cache (lru)": {
			result("rule", 1, 2), result("lru", 0.9, 1.5),
		},
		"was not clearly better or worse than a plain cache (lru), with a QoE of 1.500": {
			result("a3c", 1, 2), result("lru", 1, 2),
		},
		"did worse than a plain cache (utility)": {
			result("a3c", 1, 1), result("lru", 0, 0), result("utility", 2, 2),
		},
		"one seed cannot show": {
			result("a3c", 2), result("lru", 1),
		},
		"nearhit (a3c) did worse than nearhit (rule)": {
			result("a3c", 1, 1), result("rule", 2, 2),
		},
		"the closest baseline did better than a plain cache (lru)": {
			result("lru", 1, 1), result("closest", 2, 2),
		},
		"nothing to compare": {result("a3c", 1, 2)},
	} {
		wantParts(t, Conclude(results).Headline, want)
	}
}

func TestConclusionAdmitsABetterBaseline(t *testing.T) {
	c := Conclude([]Result{result("a3c", 2, 2), result("lru", 1, 1), result("trimmed", 3, 3)})
	wantParts(t, c.Headline, "did better than a plain cache")
	wantParts(t, strings.Join(c.Details, " "), "did worse than the trimmed baseline")
}

func TestTableCallsThePlainCacheThatAndJSONKeepsItsPolicy(t *testing.T) {
	results := []Result{result("a3c", 2, 2), result("exact", 1, 1), result("exact:utility", 1, 1), result("lru", 1, 1)}
	results[3].PrefetchMbps = 1
	var table strings.Builder
	if err := WriteTable(&table, results); err != nil {
		t.Fatal(err)
	}
	wantParts(t, table.String(), "\nplain cache (lru) ", "\nplain cache (utility) ",
		"\nplain cache (lru, prefetching) ", "a3c against plain cache (lru): +1.000")
	text, _ := json.Marshal(results)
	wantParts(t, string(text), `"policy":"exact"`)
}

func TestPageOpensWithItsConclusionAndNamesItsTracesAsText(t *testing.T) {
	s, _ := scenario.Reference("starved")
	s.Name, s.Viewers, s.Videos, s.BackhaulMbps, s.RunSec, s.ScoredSec = "<i>mine", 6, 3, 2, 600, 300
	all := traces.Generate(1, 3)
	for _, trace := range all {
		trace.Name, trace.Family = "links/<i>bus.csv", "<i>commutes"
	}
	s.MinTraceMbps = 0
	links, _ := s.Links(all)
	job := Job{Scenario: s, Links: links, FirstSeed: 1, Seeds: 2}
	var contenders []Contender
	for _, name := range []string{"rule", "exact", "closest"} {
		c, _ := ParseContender(name, nil, nil)
		contenders = append(contenders, c)
	}
	results, _ := job.Run(t.Context(), contenders...)
	html, err := job.Page(t.Context(), "<i>links", contenders, results)
	if err != nil {
		t.Fatal(err)
	}
	page := string(html)
	wantParts(t, page, "</style>\n<h1>In this simulation, nearhit (rule) ", "&lt;i&gt;links",
		"3 from &lt;i&gt;commutes", "&lt;i&gt;bus.csv", "used least recently")
	if strings.Contains(page, "<i>") || strings.Contains(page, "ZgotmplZ") {
		t.Error("a name became markup, or the template refused a value")
	}
	if got := strings.Count(page, "<svg"); got != 6 {
		t.Errorf("got %d panels, want one for each of two policies in each of three charts", got)
	}
}

func TestBarsOfNegativeScoresGrowLeftFromZero(t *testing.T) {
	bars := ranking([]Result{result("lru", -1), result("a3c", 3)})
	good, bad := bars[0], bars[1]
	if good.StartPercent != 25 || good.WidthPercent != 75 || bad.StartPercent != 0 || bad.WidthPercent != 25 {
		t.Errorf("got %+v", bars)
	}
}

func TestAxisCutsOffOutliersButNoWholeLine(t *testing.T) {
	usual := chart.Line{Y: []float64{-40, 0.5, 0.6, 0.7, 0.8, 0.9}}
	if got := axisFloor([]chart.Line{usual, usual}); got != -0.5 {
		t.Errorf("with one outlier the floor is %g, want -0.5", got)
	}
	if got := axisFloor([]chart.Line{usual, usual, usual, usual, {Y: []float64{-9}}}); got != -9 {
		t.Errorf("with a line at -9 the floor is %g", got)
	}
}
