package training_test

import (
	"testing"

	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/throughput"
)

func TestRegressorLearnsFromAShortLog(t *testing.T) {
	var pairs []training.Pair
	for n := range 100 { // the other path is always at 1 Mbit/s
		pairs = append(pairs, training.Pair{Download: throughput.Download{SizeBytes: 1e6, Seconds: float64(1 + 15*(n%2))}, OtherMbps: 1})
	}
	_, e, err := training.FitRegressor(pairs, pairs, training.DefaultBoosting())
	if err != nil || e.Boosted > e.SameAsObserved/10 {
		t.Errorf("%+v, %v", e, err)
	}
}
