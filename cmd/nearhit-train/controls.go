package main

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/training"
)

type controlsCommand struct {
	Out string `help:"File to write them to, in place of standard output." placeholder:"FILE"`
	searchFlags
}

func (c *controlsCommand) Run(ctx context.Context, console cli.Console) error {
	best, err := c.search(ctx, console, false)
	if err != nil {
		return err
	}
	text, _ := json.MarshalIndent(best, "", "  ") // it holds only numbers
	if c.Out != "" {
		return atomicfile.Write(c.Out, append(text, '\n'))
	}
	console.Printf("%s\n", text)
	return nil
}

type ruleCommand struct{ searchFlags }

func (c *ruleCommand) Run(ctx context.Context, console cli.Console) error {
	best, err := c.search(ctx, console, true)
	if err != nil {
		return err
	}
	return json.NewEncoder(console.Out).Encode(best.Rule)
}

type searchFlags struct {
	Traces        string   `required:"" help:"Folder of bandwidth traces." placeholder:"DIR"`
	Scenario      []string `default:"paper:mixed,small-cache:real,roomy:mixed,campus:mixed,ship:mixed,ship:real,day:mixed,roomy,day" help:"Scenarios whose mean QoE is to be raised."`
	Generations   int      `default:"12" help:"Rounds of the search."`
	StallAversion float64  `default:"1" help:"Further cost of stalls beyond 0.002 s a segment, as in choosing a policy."`
	Seed          uint64   `default:"1" help:"Seed of the search."`
	cli.UnitFlags
}

func (c *searchFlags) search(
	ctx context.Context, console cli.Console, ruleOnly bool,
) (none controls.Controls, err error) {
	if c.Generations < 1 || len(c.Scenario) == 0 {
		return none, errors.New("give at least one generation and one scenario")
	}
	scenarios, err := loadScenarios(c.Scenario)
	if err != nil {
		return none, err
	}
	all, err := c.LoadFor(console, c.Traces, scenarios...)
	if err != nil {
		return none, err
	}
	regressors, err := models.Regressors("")
	if err != nil {
		return none, err
	}
	progress := console.Progress("searching", int64(c.Generations*len(scenarios)*training.Candidates))
	search := training.ControlSearch{
		Traces: all, Scenarios: scenarios, Regressors: regressors, StallAversion: c.StallAversion,
		Generations: c.Generations, Seed: c.Seed, RuleOnly: ruleOnly, OnRun: progress.Step,
	}
	defer progress.Clear()
	return search.Run(ctx)
}
