package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/throughput"
)

type throughputCommand struct {
	Traces string `help:"Simulate pairs on the traces in this folder. Without it they come from a decision log." placeholder:"DIR"`
	cli.LogFlags
	Out    string `required:"" help:"Folder to write the two models to." placeholder:"DIR"`
	Rows   string `help:"Also write the rows as CSV to this folder, to fit with LightGBM itself." placeholder:"DIR"`
	Worlds int    `default:"800" help:"Simulated worlds to draw pairs from."`
	Seed   uint64 `default:"1" help:"Seed of the simulated worlds."`
	cli.UnitFlags
}

func (c *throughputCommand) Run(ctx context.Context, console cli.Console) error {
	fit, heldOut, err := c.pairs(ctx, console)
	if err != nil {
		return err
	}
	if err := training.CheckPairs(fit, heldOut); err != nil {
		return fmt.Errorf("%w\n%s", err, c.adviceOnTooFewRows())
	}
	console.Printf("Root mean square error in ln throughput, on rows that were not fitted:\n")
	console.Printf("%-20s %8s %8s %8s %13s %17s\n", "", "rows", "boosted", "linear", "same as last", "same as observed")
	files := map[string][]byte{}
	for _, part := range []struct {
		file         string
		fit, heldOut []training.Pair
	}{
		{throughput.MissGivenHitFile, fit.Hits, heldOut.Hits},
		{throughput.HitGivenMissFile, fit.Misses, heldOut.Misses},
	} {
		model, e, err := training.FitRegressor(part.fit, part.heldOut, training.DefaultBoosting())
		if err != nil {
			return err
		}
		name := strings.TrimSuffix(part.file, ".txt")
		console.Printf("%-20s %8d %8.3f %8.3f %13.3f %17.3f\n",
			name, len(part.fit), e.Boosted, e.Linear, e.SameAsLast, e.SameAsObserved)
		files[filepath.Join(c.Out, part.file)] = []byte(model.Text())
		if c.Rows != "" {
			files[filepath.Join(c.Rows, name+".fit.csv")] = training.PairsCSV(part.fit)
			files[filepath.Join(c.Rows, name+".held-out.csv")] = training.PairsCSV(part.heldOut)
		}
	}
	for path, data := range files {
		if err := atomicfile.Write(path, data); err != nil {
			return err
		}
	}
	return nil
}

func (c *throughputCommand) adviceOnTooFewRows() string {
	if c.Traces != "" {
		return "Nothing was written. Raise --worlds to simulate more of them."
	}
	return fmt.Sprintf(
		`A hit is usable if the same viewer's next segment, within %.0f s, was a miss, and a miss if the next was a hit.
About one viewer in five is kept back to check on, so the log also needs several viewers.
Nothing was written. Let the edge serve more viewers and try again, or go on with the built-in
regressors: leave --regressors out of the commands that follow.`, logged.MaxGap.Seconds())
}

func (c *throughputCommand) pairs(ctx context.Context, console cli.Console) (fit, heldOut training.Pairs, err error) {
	if c.Traces != "" {
		return c.simulate(ctx, console)
	}
	if c.LogFlags == (cli.LogFlags{}) {
		return fit, heldOut, errors.New(
			"say what to fit on: --traces DIR, or an edge's log with --data DIR or --admin ADDR")
	}
	playbacks, err := c.Playbacks(ctx, console)
	fit, heldOut = training.LoggedPairs(playbacks)
	return fit, heldOut, err
}

func (c *throughputCommand) simulate(
	ctx context.Context, console cli.Console,
) (fit, heldOut training.Pairs, err error) {
	if c.Worlds < 4 || c.Worlds > 10000 {
		return fit, heldOut, errors.New("--worlds must be from 4 to 10000")
	}
	all, err := c.LoadFor(console, c.Traces)
	if err != nil {
		return fit, heldOut, err
	}
	progress := console.Progress("simulating", int64(c.Worlds+c.Worlds/4))
	defer progress.Clear()
	fitTraces, heldOutTraces := training.Split(all)
	if fit, err = training.SimulatePairs(ctx, fitTraces, c.Worlds, c.Seed, progress.Step); err != nil {
		return fit, heldOut, err
	}
	heldOut, err = training.SimulatePairs(ctx, heldOutTraces, c.Worlds/4, c.Seed+1, progress.Step)
	return fit, heldOut, err
}
