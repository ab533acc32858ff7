package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"gonum.org/v1/gonum/stat"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/learnsite"
	"github.com/nearhit/nearhit/traces"
)

// measureSites has made-up sites learn from a week of their decision logs, and plays new days with what they learn.
func measureSites(ctx context.Context, dir, tracesDir string) error {
	const sites, noticeable = 30, 0.02
	all, err := traces.Load(tracesDir, traces.Options{})
	if err != nil {
		return err
	}
	var gains []float64
	losers := 0
	for seed := range uint64(sites) {
		gain, err := measureSite(ctx, filepath.Join(dir, fmt.Sprint(seed)), all, seed)
		if err != nil {
			return err
		}
		gains = append(gains, gain)
		if gain < -noticeable {
			losers++
		}
	}
	mean, deviation := stat.MeanStdDev(gains, nil)
	fmt.Printf("The mean gain is %.3f, with a standard error of %.3f. %d sites lose more than %g. All is simulated.\n",
		mean, stat.StdErr(deviation, sites), losers, noticeable)
	return nil
}

func measureSite(ctx context.Context, dir string, all []*traces.Trace, seed uint64) (gain float64, err error) {
	const loggedDays, newDays = 7, 30
	site, err := learnsite.DrawSite(all, seed)
	if err != nil {
		return 0, err
	}
	result, err := learnFromLog(ctx, site, dir, loggedDays)
	if err != nil {
		return 0, err
	}
	if !result.Wins() {
		fmt.Printf("%v: keeps the built-in model\n", site)
		return 0, nil
	}
	builtin, err := models.Network(models.Builtin)
	if err != nil {
		return 0, err
	}
	before, err := site.Play(ctx, builtin, loggedDays, newDays)
	if err != nil {
		return 0, err
	}
	after, err := site.Play(ctx, result.Model, loggedDays, newDays)
	fmt.Printf("%v: QoE %.3f → %.3f, stalls %.4f → %.4f; it expected %+.3f. %v\n", site, before.QoE, after.QoE,
		before.StallSec, after.StallSec, result.Learned.QoE-result.Builtin.QoE, result.Changes)
	return after.QoE - before.QoE, err
}

func learnFromLog(ctx context.Context, site *learnsite.MadeUpSite, dir string, days int) (*learnsite.Result, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	if err := site.Log(dir, days); err != nil {
		return nil, err
	}
	log, err := decisions.OpenReadOnly(dir)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	history, err := learnsite.Read(ctx, log)
	if err != nil {
		return nil, err
	}
	return history.Learn(ctx, learnsite.Settings{Steps: learnsite.UsualSteps, OnStep: func() {}})
}
