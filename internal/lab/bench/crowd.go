package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/crowd"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/traces"
)

// A crowdCase is one row of the crowd's table.
type crowdCase struct {
	name                      string
	nearhit, phones, together bool
	unlisted                  []int
}

var crowdCases = []crowdCase{
	{name: "nearhit", nearhit: true},
	{name: "nearhit-phones", nearhit: true, phones: true},
	{name: "nearhit-one-address", nearhit: true, together: true},
	{name: "nginx"},
	{name: "nginx-phones", phones: true},
	{name: "nginx-trimmed", unlisted: []int{1, 3, 4}}, // the best choice for this crowd
}

const crowdLinkMbps = 25

// A crowdRun is one seed of a case.
type crowdRun struct {
	Viewers         []crowd.Viewer
	Log             []decisions.Record
	real, simulated scenario.Metrics
}

// measureCrowd plays each case for SEEDS, which is 1 to 3 unless set, two runs at a time. KEEP may name a folder for
// what each run saw, and nginx's logs.
func measureCrowd(ctx context.Context, dir, nearhit, playersDir, scenarioPath string, names []string) error {
	s, err := scenario.Load(scenarioPath)
	if err == nil {
		err = crowd.Encode(ctx, &s, dir)
	}
	cases := slices.DeleteFunc(slices.Clone(crowdCases), func(c crowdCase) bool {
		return len(names) > 0 && !slices.Contains(names, c.name)
	})
	if err != nil || len(cases) < max(1, len(names)) {
		return cmp.Or(err, errors.New(
			"the cases are nearhit, nearhit-phones, nearhit-one-address, nginx, nginx-phones and nginx-trimmed"))
	}
	seeds := strings.Fields(cmp.Or(os.Getenv("SEEDS"), "1 2 3"))
	runs := make([][]crowdRun, len(cases))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(crowdsAtOnce)
	for i, c := range cases {
		runs[i] = make([]crowdRun, len(seeds))
		for j, seed := range seeds {
			group.Go(func() error {
				number, err := strconv.ParseUint(seed, 10, 64)
				if err != nil {
					return fmt.Errorf("SEEDS must be whole numbers: %w", err)
				}
				fmt.Printf("%s, seed %s: playing for %.0f s\n", c.name, seed, s.RunSec)
				runs[i][j], err = c.play(ctx, s, number, crowd.Setup{MediaDir: dir, PlayersDir: playersDir}, nearhit)
				if keep := os.Getenv("KEEP"); keep != "" && err == nil {
					text, _ := json.Marshal(runs[i][j]) // plain values
					err = os.WriteFile(filepath.Join(keep, c.name+"-"+seed+".json"), text, 0o600)
				}
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return printCrowd(&s, cases, runs)
}

const crowdsAtOnce = 2

func (c crowdCase) play(
	ctx context.Context, s scenario.Scenario, seed uint64, setup crowd.Setup, nearhit string,
) (run crowdRun, err error) {
	if c.phones {
		s.UntriedShare = 1
	}
	link, err := traces.New([]traces.Sample{{Seconds: 1, Mbps: crowdLinkMbps}})
	if err != nil {
		return run, err
	}
	links := scenario.Links{{link}}
	if run.simulated, err = c.simulate(s, links, seed); err != nil {
		return run, err
	}
	setup.World = s.Draw(links, seed)
	setup.LinkMbps = crowdLinkMbps
	setup.Unlisted = c.unlisted
	setup.OneAddress = c.together
	if setup.Origin, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
		return run, err
	}
	defer setup.Origin.Close()
	data := fmt.Sprint(setup.MediaDir, "/", c.name, seed)
	origin := setup.Origin.Addr().String()
	logging := ""
	if keep := os.Getenv("KEEP"); keep != "" {
		path, _ := filepath.Abs(fmt.Sprint(keep, "/", c.name, "-", seed, ".log")) // else nginx says what is wrong
		logging = fmt.Sprintf("; access_log %q", path)                            // after the listen directive
	}
	command := nginxCache(data, origin, int64(s.CacheBytes), logging)
	if c.nearhit {
		command = func(address string) ([]string, error) {
			return []string{
				nearhit, "serve", "--origin", "http://" + origin, "--listen", address, "--admin", "127.0.0.1:0",
				"--data", data,
			}, nil
		}
	}
	cache, err := start(ctx, c.name, fmt.Sprint("0-", runtime.NumCPU()-1), command)
	if err != nil {
		return run, err
	}
	setup.Cache = cache.address
	run.Viewers, err = setup.Run(ctx)
	cache.stop()
	run.real = crowd.Score(&s, run.Viewers)
	if c.nearhit && err == nil {
		run.Log, err = readLog(ctx, nearhit, data)
	}
	return run, err
}

func (c crowdCase) simulate(s scenario.Scenario, links scenario.Links, seed uint64) (scenario.Metrics, error) {
	learned, err := models.Policy("")
	regressors, otherErr := eval.LoadRegressors("")
	if err = cmp.Or(err, otherErr); err != nil {
		return scenario.Metrics{}, err
	}
	policy := "exact"
	if c.nearhit {
		policy = "a3c"
	}
	contender, err := eval.ParseContender(policy, learned, regressors)
	var listed []int
	for rung := range s.LadderKbps {
		if !slices.Contains(c.unlisted, rung) {
			listed = append(listed, rung)
		}
	}
	s = s.Trimmed(listed)
	return sim.New(s.Draw(links, seed), contender.Edge, seed).Run(), err
}

func readLog(ctx context.Context, nearhit, data string) (log []decisions.Record, err error) {
	text, err := exec.CommandContext(ctx, nearhit, "decisions", "--data", data, "--format", "json").Output()
	for decoder := json.NewDecoder(bytes.NewReader(text)); err == nil && decoder.More(); {
		log = append(log, decisions.Record{})
		err = decoder.Decode(&log[len(log)-1])
	}
	return log, err
}

func printCrowd(s *scenario.Scenario, cases []crowdCase, runs [][]crowdRun) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "\ncase\tQoE\tby seed\tsimulated\tworst viewer\tkbit/s\tstall s\tstart "+
		"s\terrors\tlate samples\tmistaken viewers\tmedian buffer error, s")
	for i, c := range cases {
		mean := func(of func(*crowdRun) float64) (sum float64) {
			for j := range runs[i] {
				sum += of(&runs[i][j]) / float64(len(runs[i]))
			}
			return sum
		}
		tracking := crowd.Tracking{BufferErrorsSec: map[string][]float64{}}
		bySeed := ""
		tracked := "\t"
		failures := 0
		for _, run := range runs[i] {
			bySeed += fmt.Sprintf("%.2f ", run.real.QoE)
			tracking.Add(run.Viewers, run.Log)
			for _, v := range run.Viewers {
				failures += len(v.Errors)
			}
		}
		if c.nearhit {
			tracked = fmt.Sprint(tracking.Mistaken, "\t")
			for _, name := range s.Players {
				if sorted := slices.Sorted(slices.Values(tracking.BufferErrorsSec[name])); len(sorted) > 0 {
					tracked += fmt.Sprintf("%s %.2f  ", name, sorted[len(sorted)/2])
				}
			}
		}
		_, _ = fmt.Fprintf(table, "%s\t%.2f\t%s\t%.2f\t%.2f\t%.0f\t%.1f\t%.1f\t%d\t%.3f\t%s\n", c.name,
			mean(func(r *crowdRun) float64 { return r.real.QoE }), bySeed,
			mean(func(r *crowdRun) float64 { return r.simulated.QoE }),
			mean(func(r *crowdRun) float64 { return slices.Min(append(r.real.SessionQoE, r.real.QoE)) }),
			mean(func(r *crowdRun) float64 { return r.real.BitrateKbps }),
			mean(func(r *crowdRun) float64 { return r.real.StallSec * r.real.Segments }),
			mean(func(r *crowdRun) float64 { return r.real.StartupSec }), failures,
			mean(func(r *crowdRun) float64 { return crowd.LateShare(r.Viewers) }), tracked)
	}
	return table.Flush()
}
