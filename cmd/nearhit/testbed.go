package main

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/testbed"
)

type testbedCommand struct {
	Traces        string   `required:"" help:"Folder of bandwidth traces." placeholder:"DIR"`
	Scenario      string   `required:"" help:"Scenario name or file. It is played in real time."`
	Policies      []string `default:"a3c,lru" help:"Edges to run side by side, named as for eval. Each has its own origin and backhaul."`
	Cache         string   `help:"Also drive the cache at this URL, which must fetch from --origin-listen." placeholder:"URL"`
	OriginListen  string   `default:"127.0.0.1:9000" help:"Address of the origin for --cache."`
	CacheTrimmed  string   `help:"The same for a cache whose manifests list the rungs of trimmed, which must be among --policies. It must fetch from --trimmed-listen." placeholder:"URL"`
	TrimmedListen string   `default:"127.0.0.1:9001" help:"Address of the origin for --cache-trimmed."`
	Seed          uint64   `default:"1" help:"Seed of the catalogue and the viewers."`
	OneAddress    bool     `help:"Also run each edge with all viewers behind one address, with one browser."`
	JSON          bool     `help:"Print JSON."`
	modelFlags
	cli.UnitFlags
}

// A trial is one cache on its own bed.
type trial struct {
	name, url string
	bed       *testbed.Bed
}

// An outsideCache is one that the user has started.
type outsideCache struct {
	url, originAddress, note string
	world                    *scenario.World
}

func (c *testbedCommand) Run(ctx context.Context, console cli.Console) error {
	contenders, err := c.contenders(c.Policies)
	if err != nil {
		return err
	}
	if len(c.Model) > 1 ||
		slices.ContainsFunc(contenders, func(c eval.Contender) bool { return c.Command.Line != "" }) {
		return errors.New("the test bed takes one --model, and no command as a policy; `nearhit eval` takes both")
	}
	job, err := loadJob(console, c.UnitFlags, c.Traces, c.Scenario)
	if err != nil {
		return err
	}
	job.FirstSeed, job.Seeds = c.Seed, 1
	job.Scenario.ShareFetches = true // as the real server does
	if err := job.Trim(ctx, contenders); err != nil {
		return err
	}
	simulated, err := job.Run(ctx, contenders...)
	if err != nil {
		return err
	}
	world := job.Scenario.Draw(job.Links, c.Seed)
	var trials []trial
	outside := []outsideCache{{c.Cache, c.OriginListen, "", world}}
	for _, contender := range contenders {
		world := world
		if untried := job.Scenario; contender.Edge.NoSubstitution {
			untried.UntriedShare = 1
			world = untried.Draw(job.Links, c.Seed)
		}
		if contender.Rungs != nil {
			world = new(job.Scenario.Trimmed(contender.Rungs)).Draw(job.Links, c.Seed)
			outside = append(outside, outsideCache{c.CacheTrimmed, c.TrimmedListen, ", trimmed", world})
			if c.CacheTrimmed != "" {
				continue
			}
		}
		names := []string{contender.Name}
		if c.OneAddress {
			names = append(names, contender.Name+", one address")
		}
		for i, name := range names {
			rig, err := testbed.NewRig(ctx, world, func(config *edge.Config) {
				config.Policy, config.Eviction = contender.Edge.Policy.Name(), contender.Edge.Eviction.String()
				config.ModelPath = strings.Join(c.Model, "")
				config.RegressorsDir = c.Regressors
			})
			if err != nil {
				return err
			}
			defer rig.Close()
			rig.OneAddress = i > 0
			trials = append(trials, trial{name, rig.URL, rig.Bed})
		}
	}
	if c.CacheTrimmed != "" && len(outside) == 1 {
		return errors.New("--cache-trimmed needs trimmed among --policies")
	}
	for _, cache := range slices.DeleteFunc(outside, func(cache outsideCache) bool { return cache.url == "" }) {
		bed, err := testbed.New(ctx, cache.world, cache.originAddress)
		if err != nil {
			return err
		}
		defer bed.Close()
		trials = append(trials, trial{cache.url + cache.note, strings.TrimSuffix(cache.url, "/"), bed})
	}
	measured, err := play(ctx, console, world.RunSec, trials)
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(console.Out).Encode(map[string][]eval.Result{
			"results":   measured,
			"simulated": simulated,
		})
	}
	console.Printf("Measured on sockets: scenario %q, seed %d.\n", world.Name, c.Seed)
	if err := eval.WriteTable(console.Out, measured); err != nil {
		return err
	}
	console.Printf("\nSimulated, with the same seed:\n")
	return eval.WriteTable(console.Out, simulated)
}

// play runs the trials side by side.
func play(ctx context.Context, console cli.Console, runSec float64, trials []trial) ([]eval.Result, error) {
	results := make([]eval.Result, len(trials))
	group, ctx := errgroup.WithContext(ctx)
	for i, t := range trials {
		group.Go(func() error {
			metrics, err := t.bed.Run(ctx, t.url)
			results[i] = eval.Summarise([]scenario.Metrics{metrics})
			results[i].Policy = t.name
			return err
		})
	}
	done, lag := make(chan error), make(chan time.Duration, 1)
	go func() { lag <- testbed.MeanLag(ctx) }()
	go func() { done <- group.Wait() }()
	progress := console.Progress("playing", int64(runSec))
	defer progress.Clear()
	for ticks := time.Tick(time.Second); ; progress.Step() {
		select {
		case err := <-done:
			if late := <-lag; late > testbed.MaxLag {
				progress.Clear()
				console.Notef("The machine was too busy: timers ran %.1f ms late on average, "+
					"so the links were slower than stated. Run it again with less else going on.", late.Seconds()*1e3)
			}
			return results, err
		case <-ticks:
		}
	}
}
