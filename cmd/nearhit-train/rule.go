package main

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/training"
)

type ruleCommand struct {
	Traces        string   `required:"" help:"Folder of bandwidth traces." placeholder:"DIR"`
	Scenario      []string `default:"paper:mixed,small-cache:real,roomy:mixed,campus:mixed,ship:mixed,ship:real,day:mixed,roomy,day" help:"Scenarios whose mean QoE is to be raised."`
	Generations   int      `default:"12" help:"Rounds of the search."`
	StallAversion float64  `default:"1" help:"Further cost of stalls beyond 0.002 s a segment, as in choosing a policy."`
	Seed          uint64   `default:"1" help:"Seed of the search."`
	cli.UnitFlags
}

func (c *ruleCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Generations < 1 || len(c.Scenario) == 0 {
		return errors.New("give at least one generation and one scenario")
	}
	scenarios, err := loadScenarios(c.Scenario)
	if err != nil {
		return err
	}
	all, err := c.LoadFor(console, c.Traces, scenarios...)
	if err != nil {
		return err
	}
	regressors, err := models.Regressors("")
	if err != nil {
		return err
	}
	progress := console.Progress("searching", int64(c.Generations*len(scenarios)*training.RuleCandidates))
	rule, err := training.TuneRule(ctx, all, scenarios, regressors, c.StallAversion, c.Generations, c.Seed, progress.Step)
	progress.Clear()
	if err != nil {
		return err
	}
	return json.NewEncoder(console.Out).Encode(rule)
}
