package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/bitrate"
)

type bitrateCommand struct {
	Logs   string `help:"Folder of playback logs, a CSV file each." placeholder:"DIR"`
	Traces string `help:"Folder of bandwidth traces, to simulate playbacks on." placeholder:"DIR"`
	cli.LogFlags
	Radio   string `help:"Folder of UCC traces: compare models with and without their radio features, and write none." placeholder:"DIR"`
	Out     string `xor:"mode" help:"File for the model that does best on the fifth of the playbacks that is kept back." placeholder:"FILE"`
	Measure bool   `xor:"mode" help:"Fit nothing, but measure a predictor on all the data."`
	// Predictor is not called Model, which a config file sets for the policy.
	Predictor string `help:"The predictor to measure; the built-in one by default." placeholder:"FILE"`
	Worlds    int    `default:"250" help:"Simulated worlds."`
	Seed      uint64 `default:"1" help:"Seed of the worlds and the models."`
	cli.UnitFlags
}

// A source is the playbacks from one kind of data.
type source struct {
	name     string
	sessions []bitrate.Session
}

func (c *bitrateCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Radio != "" {
		return c.ablateRadio(ctx, console)
	}
	if c.Out == "" && !c.Measure {
		return errors.New("give --out FILE to fit a predictor, or --measure to measure one")
	}
	sources, err := c.read(ctx, console)
	if err != nil {
		return err
	}
	if !c.Measure {
		best, err := c.compare(ctx, console, sources...)
		if err == nil {
			err = best.Save(c.Out)
		}
		if err == nil {
			console.Printf("wrote the %s to %s\n", best.Name, c.Out)
		}
		return err
	}
	model, err := models.Predictor(c.Predictor)
	for i := 0; i < len(sources) && err == nil; i++ {
		console.Printf("%s\n", bitrate.Report(sources[i].name, slices.Concat(sources[i].sessions...), bitrate.Fitted{
			Name:  "predictor",
			Model: model,
		}))
	}
	return err
}

func (c *bitrateCommand) read(ctx context.Context, console cli.Console) (sources []source, err error) {
	if c.Logs != "" {
		sessions, err := bitrate.FromPlaybackLogs(c.Logs)
		if err != nil {
			return nil, err
		}
		sources = append(sources, source{"Playback logs", sessions})
	}
	if c.Traces != "" {
		all, err := c.LoadFor(console, c.Traces)
		if err != nil {
			return nil, err
		}
		progress := console.Progress("simulating", int64(c.Worlds))
		sessions, err := bitrate.Simulate(ctx, all, c.Worlds, c.Seed, progress.Step)
		progress.Clear()
		if err != nil {
			return nil, err
		}
		sources = append(sources, source{"Simulated, four kinds of player", sessions})
	}
	if len(sources) > 0 {
		return sources, nil
	}
	if c.LogFlags == (cli.LogFlags{}) {
		return nil, errors.New("say what to read: --logs DIR, --traces DIR or both, " +
			"or else an edge's log with --data DIR or --admin ADDR")
	}
	playbacks, err := c.Playbacks(ctx, console)
	return []source{{"Decision log", bitrate.FromLog(playbacks)}}, err
}

// compare fits the three models on all sources together, reports on each, and returns the best.
func (c *bitrateCommand) compare(ctx context.Context, console cli.Console, sources ...source) (*bitrate.Fitted, error) {
	var examples []bitrate.Example
	heldOut := make([][]bitrate.Example, len(sources))
	for i, s := range sources {
		var fit []bitrate.Example
		fit, heldOut[i] = bitrate.Split(s.sessions)
		if len(heldOut[i]) == 0 {
			return nil, fmt.Errorf("too few playbacks to keep a fifth of them back: it has %d, and needs at least 5",
				len(s.sessions))
		}
		examples = append(examples, fit...)
	}
	progress := console.Progress("fitting", bitrate.FitSteps)
	fitted, err := bitrate.Fit(ctx, examples, c.Seed, progress.Step)
	progress.Clear()
	if err != nil {
		return nil, err
	}
	importance := fitted[0].ImportanceReport()
	accuracy := map[string]float64{}
	for _, f := range fitted {
		for _, examples := range heldOut {
			accuracy[f.Name] += bitrate.Measure(f.Model, examples).Accuracy
		}
	}
	slices.SortStableFunc(fitted, func(a, b bitrate.Fitted) int {
		return cmp.Compare(accuracy[b.Name], accuracy[a.Name])
	})
	for i, s := range sources {
		console.Printf("%s\n", bitrate.Report(s.name+", kept back", heldOut[i], fitted...))
	}
	console.Printf("%s\n", importance)
	return &fitted[0], nil
}

func (c *bitrateCommand) ablateRadio(ctx context.Context, console cli.Console) error {
	with, without, err := bitrate.FromRadioTraces(c.Radio, c.Seed)
	if err == nil {
		_, err = c.compare(ctx, console, source{"Simulated, with radio features", with})
	}
	if err == nil {
		_, err = c.compare(ctx, console, source{"Simulated, without radio features", without})
	}
	return err
}
