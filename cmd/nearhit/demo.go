package main

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/testbed"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/traces"
)

type demoCommand struct {
	Duration  time.Duration `default:"55s" help:"How long the viewers watch."`
	Dashboard string        `default:"127.0.0.1:9090" help:"Address of the dashboard. If it is taken, a free port is used."`
	Wait      bool          `help:"Keep the dashboard up afterwards, until Ctrl-C."`
	Seed      uint64        `default:"1" help:"Seed of the traces, the titles and the viewers."`
}

// demoWorld is small enough for a cache to warm up within a minute.
func demoWorld(runSec float64, seed uint64) (*scenario.World, error) {
	s, _ := scenario.Reference("paper")
	s.Name, s.RunSec, s.ScoredSec = "demo", runSec, runSec
	s.Videos, s.MinVideoSec, s.MaxVideoSec, s.SegmentSec = 8, max(60, runSec), max(120, runSec), 2
	s.Viewers, s.ArrivalSec, s.StartBufferSec, s.MaxBufferSec = 48, min(runSec/2, 30), 4, 16
	s.BackhaulMbps, s.CacheBytes, s.ShareFetches = 10, 500e6, true
	links, err := s.Links(traces.Generate(seed, 40))
	return s.Draw(links, seed), err
}

func (c *demoCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Duration < time.Second || c.Duration > 24*time.Hour {
		return errors.New("--duration must be from 1s to 24h")
	}
	world, err := demoWorld(c.Duration.Seconds(), c.Seed)
	if err != nil {
		return err
	}
	smart, err := testbed.NewRig(ctx, world, func(*edge.Config) {})
	if err != nil {
		return err
	}
	defer smart.Close()
	plain, err := testbed.NewRig(ctx, world, func(config *edge.Config) { config.Policy, config.Eviction = "exact", "lru" })
	if err != nil {
		return err
	}
	defer plain.Close()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Dashboard)
	if err != nil {
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
			return err
		}
	}
	dashboard := adminServer(smart.Edge)
	defer dashboard.Close()
	go func() { _ = dashboard.Serve(listener) }()

	console.Printf("%d viewers watch %d titles for %s over real sockets, behind a %g Mbit/s backhaul:\n", world.Viewers, world.Videos, c.Duration, world.BackhaulMbps)
	console.Printf("once through nearhit and once through a plain cache. The traces and titles are generated.\n\nDashboard: http://%s/\n\n", listener.Addr())
	results, err := play(ctx, console, world.RunSec, []trial{{"nearhit (a3c)", smart.URL, smart.Bed}, {"plain cache (LRU)", plain.URL, plain.Bed}})
	if err != nil {
		return err
	}
	if err := showDecisions(ctx, console, admin.Client{Address: listener.Addr().String()}); err != nil {
		return err
	}
	console.Printf("\nWhat the viewers got, as means per segment (generated traces):\n")
	if err := eval.WriteTable(console.Out, results); err != nil || !c.Wait {
		return err
	}
	console.Printf("\nThe dashboard stays at http://%s/ until Ctrl-C.\n", listener.Addr())
	<-ctx.Done()
	return nil
}

func showDecisions(ctx context.Context, console cli.Console, log decisions.Source) error {
	const shown = 8
	recent, err := decisions.Page(ctx, log, decisions.Filter{Decided: true}, shown)
	if err != nil {
		return err
	}
	var rows []*decisions.Record
	for i := range slices.Backward(recent) {
		rows = append(rows, &recent[i])
	}
	console.Printf("The policy's last decisions:\n")
	if err := decisions.RecordPrinter(console.Out, "table").Print(rows); err != nil {
		return err
	}
	virtual, err := decisions.Page(ctx, log, decisions.Filter{Actions: []agent.Action{agent.Virtual}}, 1)
	for i := range virtual {
		console.Printf("\nWhy the last virtual hit was made:\n")
		for _, line := range decisions.Explain(&virtual[i]) {
			console.Printf("  %s\n", line)
		}
	}
	return err
}
