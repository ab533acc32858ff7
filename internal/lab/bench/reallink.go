package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/testbed"
)

const realLinkSeeds = 3

// A siteCase is one cache at one site, with a run for each seed.
type siteCase struct {
	job        eval.Job
	isNearhit  bool
	runs       [realLinkSeeds]scenario.Metrics
	callDelays [realLinkSeeds]time.Duration
}

// measureRealLinks plays each site against nearhit and nginx. All cases of one seed run side by side.
func measureRealLinks(ctx context.Context, dir, nearhit string, scenarioPaths []string) error {
	var cases []*siteCase
	for _, path := range scenarioPaths {
		site, err := scenario.Load(path)
		if err != nil {
			return err
		}
		links, err := site.Links(nil)
		if err != nil {
			return fmt.Errorf("%s needs access_mbps: %w", path, err)
		}
		job := eval.Job{Scenario: site, Links: links, FirstSeed: 1, Seeds: realLinkSeeds}
		cases = append(cases, &siteCase{job: job, isNearhit: true}, &siteCase{job: job})
	}
	for run := range realLinkSeeds {
		fmt.Printf("seed %d of %d: playing for %.0f s\n", run+1, realLinkSeeds, cases[0].job.Scenario.RunSec)
		group, playing := errgroup.WithContext(ctx)
		for i, c := range cases {
			group.Go(func() error { return c.play(playing, run, filepath.Join(dir, fmt.Sprint(run, "-", i)), nearhit) })
		}
		if lag := testbed.MeanLag(waitingFor(ctx, group)); lag > testbed.MaxLag {
			fmt.Printf("The machine was too busy: timers ran %s late on average.\n", lag)
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return printSites(ctx, cases)
}

// waitingFor returns a context that ends with the group.
func waitingFor(ctx context.Context, group *errgroup.Group) context.Context {
	ctx, stop := context.WithCancel(ctx)
	go func() {
		_ = group.Wait() // its owner waits too
		stop()
	}()
	return ctx
}

func (c *siteCase) play(ctx context.Context, run int, dir, nearhit string) error {
	world := c.job.Scenario.Draw(c.job.Links, c.job.FirstSeed+uint64(run))
	bed, err := testbed.New(ctx, world, "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer bed.Close()
	command := nginxCache(dir, strings.TrimPrefix(bed.OriginURL, "http://"), int64(world.CacheBytes), "")
	if c.isNearhit {
		command = func(address string) ([]string, error) {
			return []string{
				nearhit, "serve", "--origin", bed.OriginURL, "--listen", address, "--admin", "127.0.0.1:0",
				"--data", dir, "--cache-size", fmt.Sprint(int64(world.CacheBytes)),
			}, nil
		}
	}
	cache, err := start(ctx, c.name(), fmt.Sprint("0-", runtime.NumCPU()-1), command)
	if err != nil {
		return err
	}
	c.runs[run], err = bed.Run(ctx, "http://"+cache.address)
	c.callDelays[run] = bed.CallDelay()
	cache.stop()
	return errors.Join(err, os.RemoveAll(dir))
}

func (c *siteCase) name() string {
	if c.isNearhit {
		return "nearhit"
	}
	return "nginx"
}

func (c *siteCase) simulate(ctx context.Context) (qoe float64, err error) {
	learned, policyErr := models.Policy("")
	regressors, regressorsErr := models.Regressors("")
	if err := errors.Join(policyErr, regressorsErr); err != nil {
		return 0, err
	}
	policy := "lru"
	if c.isNearhit {
		policy = "a3c"
	}
	contender, err := eval.ParseContender(policy, learned, regressors)
	if err != nil {
		return 0, err
	}
	results, err := c.job.Run(ctx, contender)
	if err != nil {
		return 0, err
	}
	return results[0].QoE, nil
}

func printSites(ctx context.Context, cases []*siteCase) error {
	fmt.Println("\n| Site | Cache | kbit/s | QoE | Worst tenth | Stalled | A call's delay | Simulated QoE |")
	fmt.Println("|---|---|---|---|---|---|---|---|")
	for _, c := range cases {
		simulatedQoE, err := c.simulate(ctx)
		if err != nil {
			return err
		}
		var callDelay time.Duration
		for _, delay := range c.callDelays {
			callDelay += delay / realLinkSeeds
		}
		site, mean := c.job.Scenario, eval.Summarise(c.runs[:])
		stalledShare := mean.StallSec / (mean.StallSec + site.SegmentSec)
		fmt.Printf("| `%s` | %s | %.0f | %.2f ± %.2f | %.2f | %.2f%% | %d ms | %.2f |\n",
			site.Name, c.name(), mean.BitrateKbps, mean.QoE, mean.Interval.QoE, mean.WorstTenthQoE,
			100*stalledShare, callDelay.Milliseconds(), simulatedQoE)
	}
	return nil
}
