package main

import (
	"context"
	"os"

	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/outside"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

type envCommand struct {
	Traces     string `required:"" help:"Folder of bandwidth traces." placeholder:"DIR"`
	Scenario   string `default:"paper" help:"A scenario's name or file, as for eval."`
	Regressors string `help:"Folder of throughput models to use in place of the built-in ones, or none." placeholder:"DIR"`
	cli.UnitFlags
}

func (c *envCommand) Run(ctx context.Context, console cli.Console) error {
	job, err := loadJob(console, c.UnitFlags, c.Traces, c.Scenario)
	if err != nil {
		return err
	}
	regressors, err := eval.LoadRegressors(c.Regressors)
	if err != nil {
		return err
	}
	served := make(chan error, 1) // a read of standard input cannot be interrupted
	go func() {
		served <- outside.Serve(os.Stdin, console.Out, &job.Scenario, job.Links, sim.Edge{Regressors: regressors})
	}()
	select {
	case err = <-served:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
