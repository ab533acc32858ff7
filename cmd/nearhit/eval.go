package main

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

type modelFlags struct {
	Model      []string `sep:"none" help:"Policy model to use in place of the built-in one. eval compares several, of which one may be builtin." placeholder:"FILE"`
	Regressors string   `help:"Folder of throughput models to use in place of the built-in ones, or none." placeholder:"DIR"`
	Predictor  string   `help:"Bitrate predictor to use in place of the built-in one." placeholder:"FILE"`
}

type evalCommand struct {
	Traces     string   `required:"" help:"Folder of bandwidth traces." placeholder:"DIR"`
	Scenario   string   `default:"paper" help:"paper, starved, small-cache, roomy, campus, ship, day, school, or a scenario file. Add :mixed for seven in ten steered, :steered, :substituted, or :real for real players."`
	Policies   []string `default:"a3c,rule,trimmed,exact,utility,lower,closest,highest" help:"Policies to compare. POLICY:EVICTION chooses the eviction; exact is a plain cache, and lru and utility are one with that eviction; trimmed is a plain cache with the best part of the ladder; steer is a3c with substitution off; exec:COMMAND is your own."`
	Seeds      int      `default:"5" help:"Runs for each policy."`
	Prefetch   string   `default:"off" enum:"off,next,predict" help:"Prefetch mode of every policy: off, next or predict." env:"-"`
	Fill       string   `default:"off" help:"Filling for every policy: off, idle, or hours such as 22:00-06:00." env:"-"`
	FillBudget string   `placeholder:"SIZE/day" help:"The most that filling may fetch, such as 20GB/day." env:"-"`
	JSON       bool     `help:"Print JSON."`
	HTML       string   `help:"Also write a page with charts to this file." placeholder:"FILE"`
	CSV        string   `help:"Also write viewings.csv and segments.csv to this folder." placeholder:"DIR"`
	modelFlags
	cli.UnitFlags
}

func (c *evalCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Seeds < 1 || c.Seeds > 10000 {
		return errors.New("--seeds must be from 1 to 10000")
	}
	contenders, err := c.contenders(c.Policies)
	if err != nil {
		return err
	}
	predictor, err := models.Predictor(c.Predictor)
	if err != nil {
		return err
	}
	fill, err := filling.Parse(c.Fill, c.FillBudget)
	if err != nil {
		return err
	}
	for i := range contenders {
		contenders[i].Edge.Prefetch, contenders[i].Edge.Predictor, contenders[i].Edge.Fill = c.Prefetch, predictor, fill
	}
	job, err := loadJob(console, c.UnitFlags, c.Traces, c.Scenario)
	if err != nil {
		return err
	}
	job.FirstSeed, job.Seeds = 1, c.Seeds
	runs := c.Seeds
	if c.HTML != "" {
		runs += job.PageRuns()
	}
	progress := console.Progress("simulating", int64(runs*len(contenders)))
	job.OnRun = progress.Step
	if err := job.Trim(ctx, contenders); err != nil {
		return err
	}
	results, err := c.compare(ctx, job, contenders)
	progress.Clear()
	if err == nil {
		err = c.print(console, job, results)
	}
	if err != nil || c.HTML == "" {
		return err
	}
	page, err := job.Page(ctx, c.Traces, contenders, results)
	progress.Clear()
	if err != nil {
		return err
	}
	return atomicfile.Write(c.HTML, page)
}

func (c *evalCommand) compare(
	ctx context.Context, job eval.Job, contenders []eval.Contender,
) (results []eval.Result, err error) {
	if c.CSV == "" {
		return job.Run(ctx, contenders...)
	}
	if job.Raw, err = eval.NewRaw(c.CSV); err != nil {
		return nil, err
	}
	results, err = job.Run(ctx, contenders...)
	return results, errors.Join(err, job.Raw.Close())
}

func loadJob(console cli.Console, units cli.UnitFlags, tracesDir, scenarioName string) (job eval.Job, err error) {
	if job.Scenario, err = scenario.Load(scenarioName); err != nil {
		return job, err
	}
	all, err := units.LoadFor(console, tracesDir, job.Scenario)
	if err != nil {
		return job, err
	}
	job.Links, err = job.Scenario.Links(all)
	return job, err
}

func (c modelFlags) contenders(names []string) ([]eval.Contender, error) {
	if len(names) == 0 {
		return nil, errors.New("--policies is empty; name at least one")
	}
	regressors, err := eval.LoadRegressors(c.Regressors)
	if err != nil {
		return nil, err
	}
	if len(c.Model) == 0 {
		c.Model = []string{""}
	}
	var contenders []eval.Contender
	for _, name := range names {
		for _, path := range c.Model {
			learned, err := models.Policy(path)
			if err != nil {
				return nil, err
			}
			contender, err := eval.ParseContender(name, learned, regressors)
			if err != nil {
				return nil, err
			}
			contenders = append(contenders, contender)
			if len(c.Model) == 1 || contender.Edge.Policy != agent.Policy(learned) {
				break
			}
			contenders[len(contenders)-1].Name += "@" + path
		}
	}
	return contenders, nil
}

func (c *evalCommand) print(console cli.Console, job eval.Job, results []eval.Result) error {
	if c.JSON {
		return json.NewEncoder(console.Out).Encode(struct {
			Scenario  string        `json:"scenario"`
			Score     string        `json:"score"`
			Simulated bool          `json:"simulated"`
			Seeds     int           `json:"seeds"`
			Results   []eval.Result `json:"results"`
		}{job.Scenario.Name, job.Scenario.Score(), true, c.Seeds, results})
	}
	console.Printf("%s\n\n", eval.Conclude(results).Headline)
	console.Printf("Simulated: scenario %q, %d seeds, traces from %q.\n", job.Scenario.Name, c.Seeds, c.Traces)
	console.Printf("Means per segment; ± is the 95%% interval. QoE is %s.\n\n", job.Scenario.Score())
	return eval.WriteTable(console.Out, results)
}
