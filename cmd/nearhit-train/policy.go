package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/chart"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/training"
)

type policyCommand struct {
	Traces      string   `required:"" help:"Folder of bandwidth traces. A fifth of them are kept for validation." placeholder:"DIR"`
	Out         string   `required:"" help:"Model file to write." placeholder:"FILE"`
	Seed        uint64   `default:"1" help:"Seed of the weights and the simulated worlds."`
	Steps       int64    `default:"8000000" help:"Decisions to learn from."`
	Checkpoints int      `default:"5" help:"Times to validate and save. The best checkpoint becomes the model."`
	Workers     int      `help:"Asynchronous workers; one for each core by default. The same number gives the same model."`
	Scenario    []string `help:"Scenario names or files to train on, beside random ones, and to validate on." placeholder:"FILE"`
	Regressors  string   `help:"Folder of throughput models to use in place of the built-in ones, or none." placeholder:"DIR"`
	Curve       string   `help:"Where to draw the learning curve; beside the model by default." placeholder:"FILE.svg"`
	Init        string   `help:"Fine-tune this model, or builtin." placeholder:"FILE"`
	Restart     bool     `help:"Ignore the checkpoint of an interrupted run."`

	State         string  `default:"full" enum:"full,paper" help:"What the policy sees: full, or the LFBM paper's state."`
	LearningRate  float64 `default:"0.002" help:"Adam's step size at the start."`
	Entropy       float64 `default:"0.015" help:"Weight of the entropy term at the start."`
	Lambda        float64 `default:"0.8" help:"1 for plain n-step advantages; less trusts the critic sooner."`
	StallAversion float64 `default:"2" help:"Further cost of a second of stall, in choosing the model."`
	Discount      float64 `default:"0.9" help:"Discount for each segment."`
	rewardFlags
	cli.UnitFlags
}

type rewardFlags struct {
	Reward           string   `default:"shared" enum:"shared,paper" help:"shared prices a fetch by what it does to other viewers; paper is the LFBM paper's equations 3 and 4."`
	SwitchWeight     *float64 `help:"Cost of a change in ln bitrate."`
	StallWeight      *float64 `help:"Cost of a second of stall."`
	MissRateWeight   *float64 `help:"Cost of a fetch, for each unit of ln bitrate."`
	MissPenalty      *float64 `help:"Cost of any fetch."`
	CongestionWeight *float64 `help:"Weight of the plan's price for a fetch."`
	LaterWeight      *float64 `help:"Weight of the later viewers who share that price."`
}

func (f *rewardFlags) weights() agent.Reward {
	r := agent.DefaultReward()
	if f.Reward == "paper" {
		r = agent.PaperReward()
	}
	for weight, flag := range map[*float64]*float64{
		&r.SwitchWeight: f.SwitchWeight, &r.StallWeight: f.StallWeight, &r.MissRateWeight: f.MissRateWeight,
		&r.MissPenalty: f.MissPenalty, &r.CongestionWeight: f.CongestionWeight, &r.LaterWeight: f.LaterWeight,
	} {
		if flag != nil {
			*weight = *flag
		}
	}
	return r
}

func (c *policyCommand) Run(ctx context.Context, console cli.Console) error {
	run, err := c.prepare(console)
	if err != nil {
		return err
	}
	console.Notef("QoE is %s", run.Score())
	checkpoint := c.Out + ".checkpoint"
	if !c.Restart {
		resumed, err := run.Resume(checkpoint)
		if err != nil {
			return err
		}
		if resumed {
			console.Notef("resuming from %s at %d decisions", checkpoint, run.Steps())
		}
	}
	// Saving now finds an unwritable --out before any time is spent.
	if err := run.SaveCheckpoint(checkpoint); err != nil {
		return err
	}
	progress := console.Progress("training", c.Steps)
	for !run.Done() {
		err := nextCheckpoint(ctx, run, c.Workers, progress)
		progress.Clear()
		if saveErr := run.SaveCheckpoint(checkpoint); saveErr != nil {
			return saveErr
		}
		if errors.Is(err, context.Canceled) {
			console.Notef("saved %s; run the same command to go on", checkpoint)
		}
		if err != nil {
			return err
		}
		console.Notef("%9d decisions: validation QoE %.3f (best %.3f, rule %.3f)",
			run.Steps(), run.Curve[len(run.Curve)-1].QoE, run.BestQoE, run.RuleQoE)
	}
	if err := c.write(run); err != nil {
		return err
	}
	console.Printf("wrote %s (model %s, validation QoE %.3f) and %s\n", c.Out, run.Best.ID(), run.BestQoE, c.Curve)
	if warning := run.Warning(); warning != "" {
		console.Notef("warning: %s", warning)
	}
	return os.Remove(checkpoint)
}

func (c *policyCommand) prepare(console cli.Console) (*training.PolicyRun, error) {
	if c.Curve == "" {
		c.Curve = strings.TrimSuffix(c.Out, filepath.Ext(c.Out)) + ".curve.svg"
	}
	own, err := loadScenarios(c.Scenario)
	if err != nil {
		return nil, err
	}
	all, err := c.LoadFor(console, c.Traces, own...)
	if err != nil {
		return nil, err
	}
	regressors, err := eval.LoadRegressors(c.Regressors)
	if err != nil {
		return nil, err
	}
	return training.NewPolicyRun(training.PolicySettings{
		Seed:          c.Seed,
		Steps:         c.Steps,
		Checkpoints:   c.Checkpoints,
		PaperState:    c.State == "paper",
		Init:          c.Init,
		Reward:        c.weights(),
		LearningRate:  c.LearningRate,
		EntropyWeight: c.Entropy,
		Lambda:        c.Lambda,
		Discount:      c.Discount,
		StallAversion: c.StallAversion,
	}, all, own, regressors)
}

func nextCheckpoint(ctx context.Context, run *training.PolicyRun, workers int, progress *cli.Progress) error {
	done := make(chan error)
	go func() { done <- run.Next(ctx, workers) }()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(200 * time.Millisecond):
			progress.Set(run.Steps())
		}
	}
}

func (c *policyCommand) write(run *training.PolicyRun) error {
	run.Best.Training = fmt.Sprintf(
		"nearhit-train policy --seed %d --steps %d --state %s --reward %s --stall-aversion %g --discount %g; %+v",
		c.Seed, c.Steps, c.State, c.Reward, c.StallAversion, c.Discount, c.weights())
	run.Best.Training += "; QoE is " + run.Score()
	if c.Init != "" {
		run.Best.Training += "; fine-tuned from " + filepath.Base(c.Init)
	}
	if err := run.Best.Save(c.Out); err != nil {
		return err
	}
	learned, rule := chart.Line{Name: "a3c"}, chart.Line{Name: "rule"}
	for _, point := range run.Curve {
		learned.X = append(learned.X, float64(point.Steps)/1e6)
		learned.Y = append(learned.Y, point.QoE)
		rule.X, rule.Y = learned.X, append(rule.Y, run.RuleQoE)
	}
	svg, err := chart.Chart{
		Title:   "Learning curve (simulated)",
		XLabel:  "decisions, millions",
		YLabel:  "validation QoE, less the stall aversion",
		Lines:   []chart.Line{learned, rule},
		Markers: true,
	}.SVG()
	if err != nil {
		return err
	}
	return atomicfile.Write(c.Curve, svg)
}
