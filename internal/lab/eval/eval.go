// Package eval runs contenders on a scenario over many seeds and summarises them.
package eval

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/outside"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/throughput"
)

// A Contender is an edge configuration with the name it is reported under.
type Contender struct {
	Name string
	Edge sim.Edge
	// Rungs, if any, are all that its manifests list. [Job.Trim] finds them for the contender named trimmed.
	Rungs []int
	// Command, if it has a line, stands for the policy.
	Command outside.Command
}

// ParseContender reads POLICY or POLICY:EVICTION. lru and utility name the exact
// policy with that eviction, and steer is a3c without substitution. Unless told otherwise, exact evicts as a plain
// cache does, the paper's baselines as in the paper, and rule and a3c as the server does.
func ParseContender(name string, learned *agent.Learned, regressors *throughput.Regressors) (Contender, error) {
	if line, ok := strings.CutPrefix(strings.TrimSpace(name), "exec:"); ok && line != "" {
		return Contender{
			Name:    "exec:" + line,
			Edge:    sim.Edge{Regressors: regressors},
			Command: outside.Command{Line: line, Patience: time.Minute},
		}, nil
	}
	name = strings.ToLower(strings.TrimSpace(name))
	policyName, evictionName, hasEviction := strings.Cut(name, ":")
	c := Contender{Name: name, Edge: sim.Edge{Policy: learned, Eviction: cachepolicy.ByPolicy, Regressors: regressors}}
	switch policyName {
	case "steer":
		policyName, c.Edge.NoSubstitution = "a3c", true
	case "lru", "exact", Trimmed:
		policyName, c.Edge.Eviction = "exact", cachepolicy.ByRecency
	case "utility":
		policyName, c.Edge.Eviction = "exact", cachepolicy.ByRequests
	case "lower", "closest", "highest":
		c.Edge.Eviction = cachepolicy.ByRequests
	}
	var err error
	if policyName != "a3c" {
		if c.Edge.Policy, err = agent.Written(policyName); err != nil {
			return Contender{}, fmt.Errorf("%w, or lru, utility, trimmed, steer or exec:COMMAND", err)
		}
	}
	if policyName != "a3c" && policyName != "rule" {
		c.Edge.Regressors = nil // the baselines read no rates
	}
	fitted, own, err := models.TuningOf(c.Edge.Policy)
	c.Edge.Controls = &fitted
	c.Edge.Regressors = cmp.Or(own, c.Edge.Regressors)
	if hasEviction && err == nil {
		c.Edge.Eviction, err = cachepolicy.ParseOrder(evictionName)
	}
	return c, err
}

// LoadRegressors is [models.Regressors] for the --regressors flag. If the files
// are missing, as after a log that was too short to fit them, it says how to go on.
func LoadRegressors(dir string) (*throughput.Regressors, error) {
	regressors, err := models.Regressors(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w, or leave out --regressors to use the built-in ones", err)
	}
	return regressors, err
}

// A Result is one contender's means over the seeds.
type Result struct {
	Policy   string `json:"policy"`
	Eviction string `json:"eviction"`
	// LadderKbps is set if the ladder was trimmed.
	LadderKbps []float64 `json:"ladder_kbps,omitempty"`
	scenario.Metrics
	// Interval holds the half-width of each mean's 95% interval; 0 for one seed.
	Interval scenario.Metrics `json:"ci95"`
	SeedQoE  []float64        `json:"qoe_by_seed"`
}

// A Job is a scenario to run with seeds FirstSeed and up.
type Job struct {
	Scenario  scenario.Scenario
	Links     scenario.Links
	FirstSeed uint64
	Seeds     int
	OnRun     func() // called after each run, concurrently, if set
	Raw       *Raw   // or nil
}

// Run uses all cores. Every contender meets the same worlds.
func (j Job) Run(ctx context.Context, contenders ...Contender) ([]Result, error) {
	runs := make([][]scenario.Metrics, len(contenders))
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for i, c := range contenders {
		s := j.Scenario
		if c.Rungs != nil {
			s = s.Trimmed(c.Rungs)
		}
		runs[i] = make([]scenario.Metrics, j.Seeds)
		for n := range j.Seeds {
			workers.Go(func() (err error) {
				runs[i][n], err = j.runOnce(ctx, &s, c, j.FirstSeed+uint64(n))
				if j.OnRun != nil {
					j.OnRun()
				}
				return err
			})
		}
	}
	if err := workers.Wait(); err != nil {
		return nil, err
	}
	results := make([]Result, len(contenders))
	for i, c := range contenders {
		results[i] = Summarise(runs[i])
		results[i].Policy, results[i].Eviction = c.Name, c.Edge.Eviction.String()
		for _, rung := range c.Rungs {
			results[i].LadderKbps = append(results[i].LadderKbps, j.Scenario.LadderKbps[rung])
		}
	}
	return results, nil
}

func (j Job) runOnce(
	ctx context.Context, s *scenario.Scenario, c Contender, seed uint64,
) (m scenario.Metrics, err error) {
	play := func(policy agent.Policy) {
		c.Edge.Policy = policy
		run := sim.New(s.Draw(j.Links, seed), c.Edge, seed)
		if j.Raw != nil {
			defer j.Raw.follow(run, c.Name, seed, s.Viewers)()
		}
		m = run.Run()
	}
	err = ctx.Err()
	if err == nil && c.Command.Line != "" {
		err = c.Command.Lend(ctx, s, play)
	} else if err == nil {
		play(c.Edge.Policy)
	}
	return m, err
}

// Summarise averages runs, and pools their sessions.
func Summarise(runs []scenario.Metrics) Result {
	var r Result
	intervals := r.Interval.Values()
	for field, mean := range r.Values() {
		values := make([]float64, len(runs))
		for i := range runs {
			values[i] = *runs[i].Values()[field]
		}
		*mean, *intervals[field] = meanAndInterval(values)
	}
	for _, run := range runs {
		r.SeedQoE = append(r.SeedQoE, run.QoE)
		r.SessionQoE = append(r.SessionQoE, run.SessionQoE...)
	}
	slices.Sort(r.SessionQoE)
	return r
}

// Lead returns by how much r's QoE exceeds other's, with the 95% interval of the
// seed-by-seed differences.
func (r *Result) Lead(other *Result) (mean, interval float64) {
	differences := make([]float64, len(r.SeedQoE))
	for i := range differences {
		differences[i] = r.SeedQoE[i] - other.SeedQoE[i]
	}
	return meanAndInterval(differences)
}

func meanAndInterval(values []float64) (mean, interval float64) {
	if len(values) == 1 {
		return values[0], 0
	}
	n := float64(len(values))
	mean, deviation := stat.MeanStdDev(values, nil)
	return mean, distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975) * deviation / math.Sqrt(n)
}
