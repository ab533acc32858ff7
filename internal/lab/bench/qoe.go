package main

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// measureQoE plays the scenarios side by side, each against nearhit and against nginx.
func measureQoE(ctx context.Context, dir, nearhit, traces string, scenarios []string) error {
	group, ctx := errgroup.WithContext(ctx)
	for i, name := range scenarios {
		group.Go(func() error {
			s, err := scenario.Load(name)
			if err != nil {
				return err
			}
			origin, err := freeAddress()
			if err != nil {
				return err
			}
			peer, err := start(ctx, "nginx", fmt.Sprint("0-", runtime.NumCPU()-1),
				nginxCache(fmt.Sprint(dir, "/", i), origin, int64(s.CacheBytes), "add_header X-Cache-Status $upstream_cache_status;"))
			if err != nil {
				return err
			}
			defer peer.stop()
			fmt.Printf("%s: playing for %.0f s; nginx is http://%s\n", name, s.RunSec, peer.address)
			report, err := exec.CommandContext(ctx, nearhit, "testbed", "--traces", traces, "--scenario", name,
				"--cache", "http://"+peer.address, "--origin-listen", origin).CombinedOutput()
			fmt.Printf("\n%s", report)
			return err
		})
	}
	return group.Wait()
}
