package main

import (
	"cmp"
	"context"
	"errors"
	"os"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/learnsite"
)

type siteCommand struct {
	Data         string  `required:"" help:"Data directory of an edge, running or stopped." placeholder:"DIR"`
	AdminToken   string  `help:"The edge's admin token, if it has one." placeholder:"SECRET"`
	Out          string  `help:"Model file to write, in place of the one that the edge looks for." placeholder:"FILE"`
	BackhaulMbps float64 `help:"The backhaul's capacity, in place of what the edge has measured."`
	Steps        int64   `default:"100000" help:"Decisions to fine-tune the actor on; 0 for none."`
}

func (c *siteCommand) Run(ctx context.Context, console cli.Console) error {
	if !(c.BackhaulMbps >= 0 && c.BackhaulMbps <= 1e6) || c.Steps < 0 {
		return errors.New("--backhaul-mbps must lie from 0 to 1000000, and --steps cannot be negative")
	}
	path := cmp.Or(c.Out, models.SitePath(c.Data))
	present, _ := a3c.Load(path) // one that is missing or damaged has nothing to defend
	result, err := c.learn(ctx, console, present)
	if errors.Is(err, learnsite.ErrTooLittle) || errors.Is(err, learnsite.ErrNeverFull) {
		console.Printf("Nothing was written: %v.\n", err) // which is no failure of a nightly run
		return nil
	} else if err != nil {
		return err
	}
	console.Printf("Replayed %d days, of which %d were kept back.\n", result.Days, result.KeptBack)
	for _, change := range result.Changes {
		console.Printf("  %s\n", change)
	}
	console.Printf("On the days kept back, the simulated QoE is %.2f with the built-in model and %.2f with this one.\n",
		result.Builtin.QoE, result.Learned.QoE)
	console.Printf("Stalls are %.4f and %.4f s a segment.\n", result.Builtin.StallSec, result.Learned.StallSec)
	switch {
	case result.Wins():
		if err := result.Model.Save(path); err != nil {
			return err
		}
		console.Printf("Wrote %s (model %s). `nearhit reload` takes it up.\n", path, result.Model.ID())
	case result.PresentLoses():
		console.Printf("The site's present model gets only %.2f, so %s is removed.\n", result.Present.QoE, path)
		return os.Remove(path)
	default:
		console.Printf("That is no clear gain over the model in use, so nothing was written.\n")
	}
	return nil
}

func (c *siteCommand) learn(ctx context.Context, console cli.Console, present *a3c.Model) (*learnsite.Result, error) {
	log, closeLog, err := cli.LogFlags{Data: c.Data, AdminToken: c.AdminToken}.OpenLog(ctx)
	if err != nil {
		return nil, err
	}
	history, err := learnsite.Read(ctx, log)
	closeLog()
	if err != nil {
		return nil, err
	}
	progress := console.Progress("replaying", learnsite.Replays)
	defer progress.Clear()
	return history.Learn(ctx, learnsite.Settings{
		BackhaulMbps: c.BackhaulMbps, Steps: c.Steps, Present: present, OnStep: progress.Step,
	})
}
