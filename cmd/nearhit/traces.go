package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"text/tabwriter"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/tracefetch"
	"github.com/nearhit/nearhit/traces"
)

type tracesCommand struct {
	Inspect  inspectCommand  `cmd:"" help:"Summarise trace files and folders."`
	Fetch    fetchCommand    `cmd:"" help:"Download the public HSDPA and FCC traces, split into train and test."`
	Export   exportCommand   `cmd:"" help:"Turn an edge's decision log into traces and a scenario."`
	Generate generateCommand `cmd:"" help:"Write synthetic traces."`
}

type inspectCommand struct {
	Paths []string `arg:"" name:"path" help:"Trace files or folders."`
	JSON  bool     `help:"Print a JSON array."`
	cli.UnitFlags
}

type traceSummary struct {
	Path     string  `json:"path"`
	Format   string  `json:"format"`
	Seconds  float64 `json:"seconds"`
	MeanMbps float64 `json:"mean_mbps"`
	MinMbps  float64 `json:"min_mbps"`
	MaxMbps  float64 `json:"max_mbps"`
	Samples  int     `json:"samples"`
	Assumed  string  `json:"assumed,omitempty"`
}

func (c *inspectCommand) Run(console cli.Console) error {
	var summaries []traceSummary
	for _, path := range c.Paths {
		found, err := c.Load(console, path)
		if err != nil {
			return err
		}
		for _, t := range found {
			samples := t.Samples()
			s := traceSummary{t.Name, t.Format, t.Seconds(), t.MeanMbps(), samples[0].Mbps, 0, len(samples), t.Assumed}
			for _, sample := range samples {
				s.MinMbps = min(s.MinMbps, sample.Mbps)
				s.MaxMbps = max(s.MaxMbps, sample.Mbps)
			}
			summaries = append(summaries, s)
		}
	}
	if c.JSON {
		return json.NewEncoder(console.Out).Encode(summaries)
	}
	table := tabwriter.NewWriter(console.Out, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "seconds\tmean Mbit/s\tmin\tmax\tformat\tpath")
	for _, s := range summaries {
		_, _ = fmt.Fprintf(table, "%.0f\t%.3f\t%.3f\t%.3f\t%s\t%s\n", s.Seconds, s.MeanMbps, s.MinMbps, s.MaxMbps,
			s.Format, textfile.Printable(s.Path))
	}
	return table.Flush()
}

type fetchCommand struct {
	Out      string `default:"data/traces" help:"Folder to fill." placeholder:"DIR"`
	HSDPAURL string `name:"hsdpa-url" default:"https://datasets.simula.no/downloads/hsdpa-tcp-logs/" help:"Index of the HSDPA logs; empty to leave them out."`
	FCCURL   string `name:"fcc-url" default:"https://github.com/confiwent/Real-world-bandwidth-traces/archive/d28c4fd48d0e358db024cc0217b111c070815fa7.zip" help:"Zip archive with the FCC traces; empty to leave them out."`
}

func (c *fetchCommand) Run(ctx context.Context, console cli.Console) error {
	fetcher := tracefetch.Fetcher{Dir: c.Out, Notef: console.Notef}
	var hsdpaErr, fccErr error
	if c.HSDPAURL != "" {
		hsdpaErr = fetcher.HSDPA(ctx, c.HSDPAURL)
	}
	if c.FCCURL != "" {
		fccErr = fetcher.FCC(ctx, c.FCCURL)
	}
	if fetcher.Written > 0 {
		console.Printf("%d traces are in %s; docs/training.md says whom to credit.\n", fetcher.Written, c.Out)
	}
	return errors.Join(hsdpaErr, fccErr)
}

type generateCommand struct {
	Out   string `required:"" help:"Folder to fill." placeholder:"DIR"`
	Count int    `default:"40" help:"Number of traces."`
	Seed  uint64 `default:"1" help:"The same seed gives the same traces."`
}

func (c *generateCommand) Run(console cli.Console) error {
	if c.Count < 1 || c.Count > 100000 {
		return errors.New("--count must be from 1 to 100000")
	}
	for i, t := range traces.Generate(c.Seed, c.Count) {
		err := atomicfile.Write(filepath.Join(c.Out, t.Family, fmt.Sprintf("generated-%04d.csv", i)), t.CSV())
		if err != nil {
			return err
		}
	}
	console.Printf("%d generated traces are in %s\n", c.Count, c.Out)
	return nil
}
