package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
)

type planCommand struct {
	Windows  int    `default:"4" help:"Generated windows for each cache size and objective."`
	SolveSec int    `name:"solve-seconds" default:"10" help:"Time for the solver on each. If it runs out, its upper bound stands in for the optimum."`
	LP       string `name:"lp" help:"Also write the integer programs to this folder." placeholder:"DIR"`
}

func (c *planCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Windows < 1 || c.SolveSec < 1 {
		return errors.New("--windows and --solve-seconds must be at least 1")
	}
	const streams, fewestViewers, mostViewers, sizes = 10, 27, 68, 6
	console.Printf("Generated windows of %d to %d requests at 12 edges.\n%-10s %8s %9s %15s\n",
		fewestViewers, mostViewers, "objective", "cache MB", "mean gap", "proven optimal")
	total := 0.0
	for _, objective := range []string{"hits", "bytes"} {
		for megabytes := 25; megabytes <= 25*sizes; megabytes += 25 {
			gap, proofs := 0.0, 0
			for n := range c.Windows {
				p := prefetch.GenerateProblem(uint64(megabytes<<20+n), streams,
					mostViewers-(mostViewers-fewestViewers)*n/max(1, c.Windows-1), int64(megabytes)*1e6)
				p.ByBytes = objective == "bytes"
				if c.LP != "" {
					err := atomicfile.Write(filepath.Join(c.LP, fmt.Sprintf("%s-%dMB-%d.lp", objective, megabytes, n)),
						[]byte(p.LP()))
					if err != nil {
						return err
					}
				}
				bound, proven, err := p.Bound(ctx, c.SolveSec)
				if err != nil {
					return err
				}
				gap += (1 - p.Solve().Value/bound) / float64(c.Windows)
				if proven {
					proofs++
				}
			}
			total += gap / (2 * sizes)
			console.Printf("%-10s %8d %8.1f%% %10d of %d\n", objective, megabytes, 100*gap, proofs, c.Windows)
		}
	}
	console.Printf("The heuristic is within %.1f%% of the optimum on average.\n", 100*total)
	return nil
}
