package main

import (
	"context"
	"errors"
	"fmt"
	"text/tabwriter"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/training"
)

type paperCommand struct {
	Traces string `required:"" help:"Folder of bandwidth traces to train on." placeholder:"DIR"`
	Test   string `required:"" help:"Folder of bandwidth traces to compare on." placeholder:"DIR"`
	Steps  int64  `default:"3000000" help:"Decisions to learn from."`
	Seeds  int    `default:"20" help:"Runs of each contender."`
	cli.UnitFlags
}

func (c *paperCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Seeds < 2 {
		return errors.New("--seeds must be at least 2")
	}
	job := eval.Job{FirstSeed: 1, Seeds: c.Seeds}
	job.Scenario, _ = scenario.Reference("paper")
	test, err := c.LoadFor(console, c.Test, job.Scenario)
	if err != nil {
		return err
	}
	if job.Links, err = job.Scenario.Links(test); err != nil {
		return err
	}
	lfbm, err := c.train(ctx, console, job.Scenario)
	if err != nil {
		return err
	}
	contenders, err := paperContenders(lfbm)
	if err != nil {
		return err
	}
	progress := console.Progress("comparing", int64(c.Seeds*len(contenders)))
	job.OnRun = progress.Step
	results, err := job.Run(ctx, contenders...)
	progress.Clear()
	if err != nil {
		return err
	}
	return printPaperTable(console, results)
}

func (c *paperCommand) train(ctx context.Context, console cli.Console, s scenario.Scenario) (*agent.Learned, error) {
	all, err := c.LoadFor(console, c.Traces, s)
	if err != nil {
		return nil, err
	}
	regressors, err := models.Regressors("")
	if err != nil {
		return nil, err
	}
	run, err := training.NewPolicyRun(training.PaperSettings(c.Steps), all, []scenario.Scenario{s}, regressors)
	if err != nil {
		return nil, err
	}
	progress := console.Progress("training", c.Steps)
	defer progress.Clear()
	for !run.Done() {
		if err := nextCheckpoint(ctx, run, 2, progress); err != nil {
			return nil, err
		}
	}
	return agent.NewLearned(run.Best)
}

// paperContenders has each contender twice: with eviction by requests, and by the policy's own utility.
func paperContenders(lfbm *agent.Learned) (contenders []eval.Contender, err error) {
	ours, policyErr := models.Policy("")
	regressors, regressorsErr := models.Regressors("")
	if err := errors.Join(policyErr, regressorsErr); err != nil {
		return nil, err
	}
	for _, row := range []struct {
		name, policy string
		learned      *agent.Learned
	}{
		{"UTILITY", "exact", nil}, {"LOWER", "lower", nil}, {"CLOSEST", "closest", nil}, {"HIGHEST", "highest", nil},
		{"LFBM", "a3c", lfbm}, {"nearhit", "a3c", ours},
	} {
		for _, eviction := range []string{"utility", "policy"} {
			c, err := eval.ParseContender(row.policy+":"+eviction, row.learned, regressors)
			if err != nil {
				return nil, err
			}
			c.Name, c.Edge.Unbounded = row.name, row.learned == lfbm
			contenders = append(contenders, c)
		}
	}
	return contenders, nil
}

func printPaperTable(console cli.Console, results []eval.Result) error {
	table := tabwriter.NewWriter(console.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "simulated\teviction\tQoE\tlead over UTILITY\treal hits\tvirtual hits\tstall, s")
	for i := range results {
		r := &results[i]
		lead, interval := r.Lead(&results[0])
		fmt.Fprintf(table, "%s\t%s\t%.2f ± %.2f\t%+.2f ± %.2f\t%.0f%%\t%.0f%%\t%.3f\n", r.Policy, r.Eviction,
			r.QoE, r.Interval.QoE, lead, interval, 100*r.RealRatio, 100*r.VirtualRatio, r.StallSec)
	}
	return table.Flush()
}
