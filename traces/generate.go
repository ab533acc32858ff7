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
		family := "generated-mobile"
		spread := 0.45
		fadeChance := 0.01
		if i%2 == 1 {
			family = "generated-broadband"
			spread = 0.15
			fadeChance = 0
		}
		t := wander(rng, 1.6*math.Exp(0.45*rng.NormFloat64()), spread, fadeChance)
		t.Name = fmt.Sprintf("%s-%03d", family, i)
		t.Family = family
		t.Format = "generated"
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
		t.mbps = append(t.mbps, mbps)
		t.endSec = append(t.endSec, float64(sec+1))
		t.endMbit = append(t.endMbit, mbit)
	}
	return t
}
