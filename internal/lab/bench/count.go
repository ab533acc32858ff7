package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"text/tabwriter"
)

// A counter runs a server, and writes what it has counted to a file when that ends.
type counter struct {
	command string // with FILE for that file
	total   *regexp.Regexp
}

var counters = []counter{
	// The signals with which Go preempts a goroutine confuse valgrind.
	{
		"env GODEBUG=asyncpreemptoff=1 valgrind -q --tool=cachegrind --cache-sim=no --trace-children=yes " +
			"--cachegrind-out-file=FILE", regexp.MustCompile(`summary: (\d+)`),
	},
	{"strace -D -f -c -U calls,name -o FILE", regexp.MustCompile(`(\d+) total`)},
}

// countWork prints the instructions outside the kernel, and the system calls, that a small request takes.
func countWork(ctx context.Context, dir, nearhit string) error {
	b, err := newBench(ctx, dir, map[string]string{"nearhit": nearhit})
	if err != nil {
		return err
	}
	defer b.stop()
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprint(table, "load\tserver\tinstructions\tsystem calls")
	for _, l := range loads {
		if !strings.HasSuffix(l.name, "16kB") {
			continue
		}
		for _, name := range []string{"nearhit", "nginx"} {
			fmt.Fprintf(os.Stderr, "%s: %s\n", l.name, name)
			_, _ = fmt.Fprintf(table, "\n%s\t%s", l.name, name)
			for _, c := range counters {
				each, err := c.perRequest(ctx, b, name, l)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", name, l.name, err)
				}
				_, _ = fmt.Fprintf(table, "\t%.1f", each)
			}
		}
	}
	_, _ = fmt.Fprintln(table)
	return table.Flush()
}

// perRequest takes the difference between a short run and a long one, which leaves out starting, warming and stopping.
func (c counter) perRequest(ctx context.Context, b *bench, name string, l load) (float64, error) {
	path := b.dir + "/counted"
	b.wrapper = strings.Fields(c.command)
	b.wrapper[len(b.wrapper)-1] = strings.Replace(b.wrapper[len(b.wrapper)-1], "FILE", path, 1)
	var requests, counts [2]float64
	for i, turnSec := range []int{2, 10} {
		s, err := b.server(ctx, name, l)
		if err == nil {
			err = warm(ctx, l.base(s), l)
		}
		if err != nil {
			return 0, err
		}
		r, err := generate(ctx, b.dir, s, l, 0, turnSec)
		if err != nil {
			return 0, err
		}
		s.stop()
		clear(b.servers)
		text, err := os.ReadFile(path)
		if err != nil {
			return 0, fmt.Errorf("nothing was counted (%w); on Debian: apt-get install valgrind strace", err)
		}
		total := c.total.FindSubmatch(text)
		if total == nil {
			return 0, fmt.Errorf("the output of %q has no total", c.command)
		}
		requests[i] = r.requests
		counts[i], _ = strconv.ParseFloat(string(total[1]), 64)
		if err := os.RemoveAll(s.dir); err != nil {
			return 0, err
		}
	}
	return (counts[1] - counts[0]) / (requests[1] - requests[0]), nil
}
