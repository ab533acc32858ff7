package traces

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// Generate makes count synthetic traces of ten minutes, the same for the same
// seed. They alternate between two families: "generated-mobile" wanders widely
// and has fades, "generated-broadband" is steadier. They serve demos and tests
// and are no substitute for measurements.
func Generate(seed uint64, count int) []*Trace {
	rng := rand.New(rand.NewPCG(seed, 0))
	generated := make([]*Trace, count)
	for i := range generated {
		family, spread, fadeChance := "generated-mobile", 0.45, 0.01
		if i%2 == 1 {
			family, spread, fadeChance = "generated-broadband", 0.15, 0
		}
		t := wander(rng, 1.6*math.Exp(0.45*rng.NormFloat64()), spread, fadeChance)
		t.Name, t.Family, t.Format = fmt.Sprintf("%s-%03d", family, i), family, "generated"
		generated[i] = t
	}
	return generated
}

// wander is an autoregressive walk in log rate around medianMbps.
func wander(rng *rand.Rand, medianMbps, spread, fadeChance float64) *Trace {
	const seconds, memory = 600, 0.9
	t := &Trace{}
	level, mbit := spread*rng.NormFloat64(), 0.0
	for sec := range seconds {
		level = memory*level + spread*math.Sqrt(1-memory*memory)*rng.NormFloat64()
		if rng.Float64() < fadeChance {
			level -= 1.2
		}
		mbps := medianMbps * math.Exp(level)
		mbit += mbps
		t.mbps, t.endSec, t.endMbit = append(t.mbps, mbps), append(t.endSec, float64(sec+1)), append(t.endMbit, mbit)
	}
	return t
}
