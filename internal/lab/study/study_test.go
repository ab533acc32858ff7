package study

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

// bruteForce tries every set of three episodes in every slot.
func bruteForce(costs series.Costs, v Viewing, inCache series.Prefetched) float64 {
	if len(v) == 0 {
		return 0
	}
	least := math.Inf(1)
	for a := range series.Action(8) {
		next, stored := inCache.After(a.Episodes(0))
		least = min(least,
			costs.Slot(v[0].Load, len(a.Episodes(0)), stored, inCache[v[0].Episode.Number] > 0)+
				bruteForce(costs, v[1:], next))
		if len(v) == 1 {
			break // a prefetch in the last slot only costs
		}
	}
	return least
}

func TestOfflineOptimumMatchesBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		costs := series.Costs{
			Lambda1: rapid.Float64Range(0, 2).Draw(t, "λ1"),
			Lambda2: rapid.Float64Range(0, 1).Draw(t, "λ2"),
		}
		v := make(Viewing, rapid.IntRange(1, 5).Draw(t, "slots"))
		for i := range v {
			v[i].Episode.Number, v[i].Load = rapid.IntRange(1, 3).Draw(t, "episode"),
				float64(rapid.IntRange(0, 99).Draw(t, "load"))/100
		}
		got, want := play("", costs, []Viewing{v}, offline(costs)).Cost, bruteForce(costs, v, nil)
		if math.Abs(got-want) > 1e-9 {
			t.Fatalf("got %g, want %g", got, want)
		}
	})
}

func TestLearnerBeatsTheBaselinesAndGoesOnLearning(t *testing.T) {
	costs, unseen := series.PaperCosts(), Generate(2, 30)
	lessons := Lessons(Generate(1, 200))
	online := &series.Learner{Costs: costs}
	for _, lesson := range lessons {
		online.Learn(lesson)
	}
	outcomes := append(Compare(series.Train(costs, lessons, 1), unseen, false),
		play("online", costs, unseen, learned(online)))
	for _, learner := range []Outcome{outcomes[0], outcomes[5]} {
		for _, baseline := range outcomes[1:4] {
			if learner.CostPerSlot() >= baseline.CostPerSlot() || learner.CostPerSlot() < outcomes[4].CostPerSlot() {
				t.Errorf("%+v", outcomes)
			}
		}
	}
}

const statsmodels = `
import json, sys, warnings
from statsmodels.tsa.statespace.sarimax import SARIMAX
warnings.simplefilter("ignore")
model = SARIMAX(json.load(sys.stdin), order=(0, 1, 1), seasonal_order=(0, 1, 1, 24))
fit = model.fit(disp=False, method="nm", maxiter=2000)
print(json.dumps({"Params": list(fit.params), "Forecast": list(fit.forecast(24))}))`

func TestForecastMatchesStatsmodels(t *testing.T) {
	python := testenv.Program(t, "/usr/bin/python3", "python3")
	if exec.Command(python, "-c", "import statsmodels").Run() != nil {
		testenv.Missing(t, "Python's statsmodels")
	}
	// A level that wanders keeps the parameters away from ±1, where the likelihood is flat.
	rng, level := rand.New(rand.NewPCG(1, 1)), 0.0
	loads := GenerateLoads(rng, 10)
	for hour := range loads {
		level += 0.03 * rng.NormFloat64()
		loads[hour] += level
		if hour >= 24 {
			loads[hour] += 0.7 * loads[hour-24]
		}
	}
	input, _ := json.Marshal(loads)
	cmd := exec.Command(python, "-c", statsmodels)
	cmd.Stdin = strings.NewReader(string(input))
	var want struct{ Params, Forecast []float64 }
	if output, err := cmd.Output(); err != nil || json.Unmarshal(output, &want) != nil {
		t.Fatal(err, string(output))
	}
	model, worst := series.FitARIMA(loads), 0.0
	for hour, got := range model.Forecast(loads, 24) {
		worst = max(worst, math.Abs(got-want.Forecast[hour]))
	}
	t.Logf("%+v against %v; forecasts differ by up to %g", model, want.Params, worst)
	if worst > 1e-3 || math.Abs(model.Theta-want.Params[0])+math.Abs(model.SeasonalTheta-want.Params[1]) > 0.01 {
		t.Fail()
	}
}
