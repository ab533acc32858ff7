package traces

import (
	"cmp"
	"math"
	"slices"
)

// lumos reads the Lumos5G data set, in which a row is one second of a run.
func (t *table) lumos(opts Options) (contents, error) {
	ratesMbps, errRate := t.ratesMbps(layout{rate: t.column("throughput"), rateUnit: "mbps"}, opts)
	sequences, errSequence := t.numbersOf("seq_num")
	if err := cmp.Or(errRate, errSequence, t.requireFilled(t.column("run_num"))); err != nil {
		return contents{}, err
	}
	c := contents{format: "lumos5g"}
	for _, g := range t.groups(t.column("run_num")) {
		slices.SortStableFunc(g.rows, func(a, b int) int { return cmp.Compare(sequences[a], sequences[b]) })
		if err := t.requireOneLink(g.rows, sequences, ratesMbps); err != nil && opts.LinkColumn != noLinkColumn {
			return contents{}, err
		}
		l := link{name: g.name}
		for _, i := range g.rows {
			if !math.IsNaN(ratesMbps[i]) {
				l.samples = append(l.samples, Sample{Seconds: 1, Mbps: ratesMbps[i]})
			}
		}
		c.links = append(c.links, l)
	}
	return c, nil
}
