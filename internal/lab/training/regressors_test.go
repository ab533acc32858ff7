package training_test

import (
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/throughput"
)

func TestRegressorLearnsFromAShortLog(t *testing.T) {
	var pairs []training.Pair
	for n := range 100 { // the other path is always at 1 Mbit/s
		pairs = append(pairs, training.Pair{
			Download:  throughput.Download{SizeBytes: 1e6, Seconds: float64(1 + 15*(n%2))},
			OtherMbps: 1,
		})
	}
	_, e, err := training.FitRegressor(pairs, pairs, training.DefaultBoosting())
	if err != nil || e.Boosted > e.SameAsObserved/10 {
		t.Errorf("%+v, %v", e, err)
	}
}

func TestTooFewPairsAreCounted(t *testing.T) {
	pairs := func(hits, misses int) training.Pairs {
		return training.Pairs{Hits: make([]training.Pair, hits), Misses: make([]training.Pair, misses)}
	}
	if err := training.CheckPairs(pairs(50, 50), pairs(1, 1)); err != nil {
		t.Errorf("just enough: %v", err)
	}
	for want, err := range map[string]error{
		"hits:   49 to fit on (needs 50), 3 to check on":           training.CheckPairs(pairs(49, 60), pairs(3, 4)),
		"misses: 60 to fit on (needs 50), 0 to check on (needs 1)": training.CheckPairs(pairs(70, 60), pairs(3, 0)),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
