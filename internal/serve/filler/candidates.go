package filler

import (
	"cmp"
	"context"
	"math"

	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/serve/preload"
)

// A candidate is a title to fill.
type candidate struct {
	Title
	target   string // if the operator has given it
	origin   string // its base URL
	untilSec float64
	fill     *plan.Fill // if it is the plan's
}

func (w *candidate) isListed() bool { return w.target != "" }

// candidates returns the operator's titles, and then the plan's, each followed by its next episode.
func (f *Filler) candidates(ctx context.Context) (all []candidate) {
	fills, kbps := f.plannedFills(), f.edge.Planner.Plan().CarriedKbps()
	seen := map[string]bool{}
	add := func(w candidate) {
		if !seen[w.Name] {
			seen[w.Name] = true
			target, _ := f.targetOf(&w)
			address, _ := f.edge.Keys.AddressOfTarget(target)
			w.origin = f.edge.Cache.Origins.Base(address)
			all = append(all, w)
		}
	}
	for _, target := range f.readList(ctx) {
		address, _ := f.edge.Keys.AddressOfTarget(target)
		add(candidate{
			Title:    Title{Name: cmp.Or(f.edge.Keys.Name(address), target), Kbps: kbps},
			target:   target,
			untilSec: math.Inf(1),
		})
	}
	for i := range fills {
		f.edge.Planner.Site.NoteFilling(fills[i].ID, fills[i].Rung, false)
		add(candidateOf(&fills[i]))
	}
	for i := 0; i < len(fills) && f.edge.Episodes != nil; i++ {
		if e, ok := f.edge.Episodes.Find(fills[i].Name); ok && e.Remaining > 0 {
			next := candidateOf(&fills[i])
			next.Name, next.fill = f.edge.Episodes.Path(e, e.Number+1), nil
			add(next)
		}
	}
	return all
}

func (f *Filler) plannedFills() []plan.Fill {
	s := f.settings.Load()
	takenBytes := f.edge.Cache.Store.Ledger.PinnedBytes() + f.listedBytes.Load()
	limit := plan.FillLimit{BytesPerDay: s.Rules.BytesPerDay(), TakenBytes: takenBytes, TopOnly: !s.Leads}
	return f.edge.Planner.Plan().Fills(limit)
}

func candidateOf(fill *plan.Fill) candidate {
	return candidate{
		Title:    Title{Name: fill.Name, Kbps: fill.Kbps[fill.Rung], MissingBytes: fill.MissingBytes},
		untilSec: fill.ReachedSec,
		fill:     fill,
	}
}

// targetOf never returns a URL that a viewer's query is part of, because that may be its token.
func (f *Filler) targetOf(w *candidate) (string, error) {
	if w.target != "" {
		return w.target, nil
	}
	titles := f.edge.Catalog.Named(w.Name)
	for _, t := range titles {
		if !t.Personal {
			return t.URL, nil
		}
	}
	if len(titles) > 0 {
		return "", preload.ErrRefused
	} else if w.Name[0] != '/' {
		return "http://" + w.Name, nil // its route has a host
	}
	return w.Name, nil
}
