// Command bench measures nearhit beside nginx and Varnish, on Linux with two cores or more.
//
//	bench speed NEARHIT [CASE...]              requests per second, with wrk and h2load;
//	                                           BASELINE in the environment may name an earlier nearhit
//	bench count NEARHIT                        instructions and system calls for each small request,
//	                                           with valgrind and strace
//	bench qoe NEARHIT TRACES SCENARIO...       viewers' QoE on the test bed, in real time
//	bench real-link NEARHIT SCENARIO...        the same behind a bottleneck with a round trip, a queue and loss
//	bench sites TRACES                         what small sites gain by learning from their own logs, in the simulator
//	bench filling                              what filling gains and takes, on sockets and in the simulator
//	bench crowd NEARHIT PLAYERS SCENARIO [CASE...]   the same with real web players in Chromium;
//	                                           PLAYERS is npm's folder of them
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	dir, err := os.MkdirTemp("", "nearhit-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := os.Chmod(dir, 0o755); err != nil { // the peers' workers run as other users
		return err
	}
	switch {
	case len(args) >= 2 && args[0] == "speed":
		return measureSpeed(ctx, dir, args[1], os.Getenv("BASELINE"), args[2:])
	case len(args) == 2 && args[0] == "count":
		return countWork(ctx, dir, args[1])
	case len(args) == 1 && args[0] == "filling":
		return measureFilling(ctx, dir)
	case len(args) == 2 && args[0] == "sites":
		return measureSites(ctx, dir, args[1])
	case len(args) >= 4 && args[0] == "qoe":
		return measureQoE(ctx, dir, args[1], args[2], args[3:])
	case len(args) >= 3 && args[0] == "real-link":
		return measureRealLinks(ctx, dir, args[1], args[2:])
	case len(args) >= 4 && args[0] == "crowd":
		return measureCrowd(ctx, dir, args[1], args[2], args[3], args[4:])
	}
	return errors.New("run it with `make bench`, `make bench-counts`, `make testbed`, `make real-link`, " +
		"`make filling` or `make crowd`")
}
