package training

import (
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/logged"
)

// LoggedPairs pairs a delivery with the same viewer's next one, where that took the other path.
func LoggedPairs(playbacks []logged.Playback) (fit, heldOut Pairs) {
	for _, p := range playbacks {
		pairs, lastMbps := &fit, map[bool]float64{}
		if p.HeldOut() {
			pairs = &heldOut
		}
		for i := range len(p) - 1 {
			fetched, rows := p[i].Action == agent.Fetch, &pairs.Hits
			if fetched {
				rows = &pairs.Misses
			}
			if next := &p[i+1]; fetched != (next.Action == agent.Fetch) && next.Time.Sub(p[i].Time) <= logged.MaxGap {
				*rows = append(*rows, Pair{logged.Download(&p[i]), logged.Download(next).Mbps(), lastMbps[!fetched]})
			}
			lastMbps[fetched] = logged.Download(&p[i]).Mbps()
		}
	}
	return fit, heldOut
}
