package main

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// measureQoE plays the scenarios side by side, each against nearhit and against nginx with the full and with the
// trimmed ladder.
func measureQoE(ctx context.Context, dir, nearhit, traces string, scenarios []string) error {
	group, ctx := errgroup.WithContext(ctx)
	for i, name := range scenarios {
		group.Go(func() error {
			s, err := scenario.Load(name)
			if err != nil {
				return err
			}
			args := []string{"testbed", "--traces", traces, "--scenario", name, "--policies", "a3c,trimmed"}
			for _, flags := range [][2]string{{"--cache", "--origin-listen"}, {"--cache-trimmed", "--trimmed-listen"}} {
				origin, err := freeAddress()
				if err != nil {
					return err
				}
				peer, err := start(ctx, "nginx", fmt.Sprint("0-", runtime.NumCPU()-1),
					nginxCache(fmt.Sprint(dir, "/", i, flags[0]), origin, int64(s.CacheBytes), ""))
				if err != nil {
					return err
				}
				defer peer.stop()
				args = append(args, flags[0], "http://"+peer.address, flags[1], origin)
			}
			fmt.Printf("%s: playing for %.0f s; the rows with a URL are nginx\n", name, s.RunSec)
			report, err := exec.CommandContext(ctx, nearhit, args...).CombinedOutput()
			fmt.Printf("\n%s", report)
			return err
		})
	}
	return group.Wait()
}
