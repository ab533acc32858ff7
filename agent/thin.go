package agent

import "math"

// Thin returns a bit for each rung of a rising ladder that should be left out of a steered viewer's manifest.
//
// Pacing cannot make players with different margins land on the same one of many close rungs, and each rung that they
// spread over is fetched anew. But a manifest binds a whole viewing. So the lowest and the highest rung always stay, and
// nothing is left out unless viewers' own links carry the highest, and the origin has long been too slow for it.
//
// Deprecated: The edge now lists the rungs of its plan; see [Guide]. This stays for the programs that call it.
func (a *Agent) Thin(ladderKbps []float64, origin string, policy Policy, nowSec float64) (unlisted uint64) {
	const lastingSec, mostRungs, linkHeadroom = 600, 64, 2
	const step, leastStep = 4, 2 // between the bitrates that stay, and from the lowest
	t, top := &a.traffic, len(ladderKbps)-1
	if top < 2 || top >= mostRungs || !ChoosesAll(policy) || int64(nowSec*1e3) >= t.slowUntilMS.Load() {
		return 0
	}
	reading := t.mu.RLock()
	p, linkMbps := t.paces.byOrigin[origin], math.Exp(t.links.logHitMbps.get())
	t.mu.RUnlock(reading)
	if topMbps := ladderKbps[top] / 1e3; p.slowUntilSec < nowSec || nowSec-p.slowSinceSec < lastingSec || p.steadySecPerMbit*topMbps < 1 || linkMbps < linkHeadroom*topMbps {
		return 0
	}
	for rung, keptKbps := top-1, ladderKbps[top]; rung > 0; rung-- {
		if kbps := ladderKbps[rung]; kbps*step <= keptKbps && kbps >= leastStep*ladderKbps[0] {
			keptKbps = kbps
		} else {
			unlisted |= 1 << rung
		}
	}
	return unlisted
}
