package throughput_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/nearhit/nearhit/internal/lab/gbdt"
	"github.com/nearhit/nearhit/throughput"
)

func Example() {
	regressors, err := throughput.Load("../internal/decide/models/default") // as `nearhit-train throughput` writes them
	if err != nil {
		panic(err)
	}
	hit := throughput.Download{SizeBytes: 500e3, Seconds: 1, RoundTripSec: 0.05, ConcurrentMisses: 25}
	fmt.Printf("%g Mbit/s; slower as a miss: %t\n", hit.Mbps(), regressors.MissMbps(hit) < hit.Mbps())
	// Output: 4 Mbit/s; slower as a miss: true
}

func TestAModelOfOtherFeaturesIsRefused(t *testing.T) {
	model, _ := gbdt.Fit([]string{"age"}, [][]float64{{1}, {2}}, []float64{1, 2}, gbdt.Params{
		Trees:        1,
		Leaves:       2,
		LearningRate: 1,
	})
	_, err := throughput.LoadFS(fstest.MapFS{throughput.MissGivenHitFile: {Data: []byte(model.Text())}})
	if err == nil || !strings.Contains(err.Error(), "size_bytes") {
		t.Error(err)
	}
}
