// Package trial compares the periods in which viewers get the policy with those in which they do not.
package trial

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Viewers who share a backhaul take from each other, so a split of them misleads.
// A trial by periods switches the whole edge.

const (
	// margin is the least shortfall in QoE that counts as harm.
	margin = 0.05
	// worstQoE keeps one viewer's outage from deciding.
	worstQoE = -10
)

type sum struct {
	QoE      float64 `json:"qoe"`
	Segments float64 `json:"segments"`
}

// A Schedule cuts time into pairs of periods. The policy has one of each pair, by lot.
type Schedule struct {
	PeriodSec float64
	Secret    string // so that the lots stay the same after a restart
}

// At returns the period's number, whether the policy is on, and whether its first third has passed, in which earlier
// viewings still show.
func (s Schedule) At(sec float64) (period int64, treated, settled bool) {
	number, share := math.Modf(sec / s.PeriodSec)
	period = int64(number)
	lot := sha256.Sum256(fmt.Append(nil, s.Secret, period/2))
	return period, (int64(lot[0])+period)%2 == 0, share >= 1.0/3
}

// Periods add up the QoE of each. The zero value is ready, and safe for concurrent use.
type Periods struct {
	mu         sync.Mutex
	pairs      map[int64][2]sum // the control period, and the treated one
	hasChanged bool             // since the last Flush
}

// Add counts one segment.
func (p *Periods) Add(period int64, treated bool, qoe float64) {
	const mostPairs = 10_000
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pairs == nil {
		p.pairs = map[int64][2]sum{}
	}
	pair := p.pairs[period/2]
	pair[index(treated)].QoE += max(qoe, worstQoE)
	pair[index(treated)].Segments++
	p.pairs[period/2] = pair
	p.hasChanged = true
	if len(p.pairs) > mostPairs {
		delete(p.pairs, slices.Min(slices.Collect(maps.Keys(p.pairs))))
	}
}

// Reset forgets all.
func (p *Periods) Reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hasChanged = p.hasChanged || p.pairs != nil
	p.pairs = nil
}

// A Verdict is what the pairs show.
type Verdict struct {
	Pairs    int     `json:"pairs"`
	Lead     float64 `json:"lead"`      // of the policy, in QoE
	Interval float64 `json:"lead_ci95"` // half of its 95% interval
	Text     string  `json:"text"`
	// Harms says that the policy is worse beyond the doubt that comes of looking again and again.
	Harms bool `json:"harms"`
}

// Verdict takes the pairs as the samples, of which both periods have had enough segments.
func (p *Periods) Verdict() (v Verdict) {
	const leastSegments, leastPairs = 20, 4
	p.mu.Lock()
	defer p.mu.Unlock()
	var leads []float64
	for _, number := range slices.Sorted(maps.Keys(p.pairs)) {
		if pair := p.pairs[number]; min(pair[0].Segments, pair[1].Segments) >= leastSegments {
			leads = append(leads, pair[1].QoE/pair[1].Segments-pair[0].QoE/pair[0].Segments)
		}
	}
	v.Pairs = len(leads)
	if v.Pairs < leastPairs {
		v.Text = fmt.Sprintf("It is too early to tell: %d of at least %d pairs of periods have had viewers.",
			v.Pairs, leastPairs)
		return v
	}
	mean, deviation := stat.MeanStdDev(leads, nil)
	spread := distuv.StudentsT{Sigma: 1, Nu: float64(v.Pairs - 1)}
	standardError := deviation / math.Sqrt(float64(v.Pairs))
	v.Lead = mean
	v.Interval = spread.Quantile(0.975) * standardError
	v.Harms = -mean > margin+spread.Quantile(0.995)*standardError
	finding := "No difference shows yet"
	if v.Lead > v.Interval {
		finding = "Viewers do better with the policy"
	} else if -v.Lead > v.Interval {
		finding = "Viewers do worse with the policy"
	}
	v.Text = fmt.Sprintf("%s: its QoE leads by %.2f ± %.2f over %d pairs of periods. "+
		"All periods share one cache, so what the policy has gathered there helps both, and does not show.",
		finding, v.Lead, v.Interval, v.Pairs)
	return v
}

func index(treated bool) int {
	if treated {
		return 1
	}
	return 0
}
