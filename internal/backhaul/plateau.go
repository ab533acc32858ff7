package backhaul

import "math"

// A plateau finds the capacity of a link that shows no queue, such as one behind a proxy or with a very short buffer.
// That link is full when its rate is steady, and more responses at once carry no more than fewer did.
type plateau struct {
	// levels are for 1 response at once, about 1.4, 2, 2.8 and so on.
	levels [20]rateMoments
}

// rateMoments are sums over time of a rate and of its square.
type rateMoments struct{ sec, sum, squares float64 }

func (m rateMoments) plus(other rateMoments) rateMoments {
	return rateMoments{m.sec + other.sec, m.sum + other.sum, m.squares + other.squares}
}

func (m rateMoments) times(share float64) rateMoments {
	return rateMoments{m.sec * share, m.sum * share, m.squares * share}
}

func (m rateMoments) mean() float64 { return m.sum / m.sec }

// isSteady reports whether the standard deviation is under a fifth of the mean.
func (m rateMoments) isSteady() bool { return m.squares/m.sec < 1.04*m.mean()*m.mean() }

// observe returns the rate of the plateau, or 0 if the rate still rises with the number of responses, or too little is
// known.
func (p *plateau) observe(r Round) (rate float64) {
	const forgetSec, levelMemorySec, leastSec = 20, 2, 0.6
	const levelsPerDoubling = 2
	keep := math.Exp(-r.Sec / forgetSec)
	for i := range p.levels {
		p.levels[i] = p.levels[i].times(keep)
	}
	if r.SteadyFlows < 1 {
		return 0
	}
	level := &p.levels[min(int(math.Round(levelsPerDoubling*math.Log2(r.SteadyFlows))), len(p.levels)-1)]
	*level = level.times(math.Exp(-r.Sec / levelMemorySec)).plus(rateMoments{r.Sec, r.Bytes, r.Bytes * r.Bytes / r.Sec})

	// The busiest levels that have been seen for long enough are compared with those of half as many responses.
	var many, few rateMoments
	boundary := len(p.levels)
	for i := len(p.levels) - 1; i >= 0 && few.sec < leastSec; i-- {
		switch {
		case many.sec < leastSec:
			many = many.plus(p.levels[i])
			boundary = i
		case i <= boundary-levelsPerDoubling:
			few = few.plus(p.levels[i])
		}
	}
	if few.sec < leastSec || !many.plus(few).isSteady() || many.mean() > rateTolerance*few.mean() {
		return 0
	}
	return many.plus(few).mean()
}
