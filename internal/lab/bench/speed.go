package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

const (
	serverCore, loadCore = "0", "1"
	rounds               = 9
	hotSegments          = 64
	cacheBytes           = 1e9
)

// A load is one kind of request, for the lower rendition of a title of its own.
type load struct {
	name      string
	sizeBytes int64
	warmRung  int // −1 to ask for each segment only once
	peers     []string
}

var loads = []load{
	{"hit-1MB", 1e6, 0, []string{"nginx", "varnish"}},
	{"hit-16kB", 16e3, 0, []string{"nginx", "varnish"}},
	{"virtual-1MB", 1e6, 1, nil},
	{"miss-1MB", 1e6, -1, []string{"nginx"}},
	{"miss-16kB", 16e3, -1, []string{"nginx"}},
}

// startOrigin serves the titles with nginx. Past the hot segments, every segment is one file.
// What the virtual load asks for cannot be stored, so that it never turns into exact hits.
func startOrigin(ctx context.Context, dir string) (*server, error) {
	titles := synth.Catalogue{
		LadderKbps: []float64{1000, 2000}, SegmentSec: 4, Segments: slices.Repeat([]int{1e8}, len(loads)),
		SizeBytes: func(title, _, _ int) int64 { return loads[title].sizeBytes },
	}
	var err error
	for title, l := range loads {
		write := func(path string, data []byte) { err = errors.Join(err, atomicfile.Write(dir+"/www"+path, data)) }
		write(synth.ManifestPath(title), titles.Manifest(title))
		for rung := range titles.LadderKbps {
			write(synth.Label{Title: title, Rung: rung}.InitPath(), synth.Init())
		}
		for segment := range hotSegments {
			for rung := range max(0, l.warmRung) + 1 {
				label := synth.Label{Title: title, Segment: segment, Rung: rung}
				write(label.Path(), titles.Segment(label))
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return start(ctx, "origin", loadCore, nginx(dir, `server { listen LISTEN; root DIR/www; expires 1d; default_type video/mp4;
  location ~ ^/title-2/0/\d { expires off; add_header Cache-Control no-store; }
  location ~ ^(/title-\d+/0)/\d\d\d+\.m4s$ { try_files $1/0.m4s =404; } }`))
}

// steppingUp marks the servers for the virtual load. Their ceiling is lifted by a variable, which a build without one passes over.
const steppingUp = " stepping up"

func nearhitCache(binary, dir, origin string, ceiling bool) func(string) ([]string, error) {
	return func(address string) ([]string, error) {
		return []string{"env", fmt.Sprint("NEARHIT_CEILING=", ceiling), binary, "serve", "--listen", address, "--origin", "http://" + origin, "--data", dir,
			"--cache-size", fmt.Sprint(int64(cacheBytes)), "--admin", "off", "--log-level", "warn"}, nil
	}
}

// measureSpeed also drives baseline, another build of nearhit, unless that is empty.
func measureSpeed(ctx context.Context, dir, nearhit, baseline string, only []string) error {
	origin, err := startOrigin(ctx, dir+"/origin")
	if err != nil {
		return err
	}
	defer origin.stop()
	servers := map[string]*server{}
	commands := map[string]func(string) ([]string, error){
		"nginx": nginxCache(dir+"/nginx", origin.address, cacheBytes),
		"varnish": func(address string) ([]string, error) {
			return []string{"varnishd", "-F", "-a", address, "-b", origin.address, "-n", dir + "/varnish", "-s", "malloc,256m", "-T", "none"}, nil
		},
	}
	var builds []string
	for name, binary := range map[string]string{"nearhit": nearhit, "baseline": baseline} {
		if binary != "" {
			builds, commands[name] = append(builds, name), nearhitCache(binary, dir+"/"+name, origin.address, true)
			commands[name+steppingUp] = nearhitCache(binary, dir+"/"+name+"-up", origin.address, false)
		}
	}
	for name, command := range commands {
		if servers[name], err = start(ctx, name, serverCore, command); err != nil {
			return err
		}
		defer servers[name].stop()
	}
	results := map[[2]string][]result{}
	// Misses come last, for they evict the hot segments. Within a phase, the rounds take turns, so that drift hits all alike.
	for _, misses := range []bool{false, true} {
		for round := range rounds {
			for title, l := range loads {
				if (l.warmRung < 0) != misses || (len(only) > 0 && !slices.Contains(only, l.name)) {
					continue
				}
				fmt.Fprintf(os.Stderr, "round %d of %d: %s\n", round+1, rounds, l.name)
				slices.Reverse(builds) // neither always follows the same server
				for _, name := range slices.Concat(builds, l.peers) {
					server := servers[name]
					if l.warmRung > 0 {
						server = servers[name+steppingUp]
					}
					r, err := drive(ctx, dir, server, title, round)
					if err != nil {
						return fmt.Errorf("%s, %s: %w", name, l.name, err)
					}
					results[[2]string{l.name, name}] = append(results[[2]string{l.name, name}], r)
				}
			}
		}
	}
	return report(results)
}

func median(runs []result) result {
	return slices.SortedFunc(slices.Values(runs), func(a, b result) int { return cmp.Compare(a.perSec, b.perSec) })[len(runs)/2]
}

// ratios compares runs of the same round, which the machine's changes of pace hit alike, and sorts the results.
func ratios(own, other []result) (sorted []float64) {
	for round := range own {
		sorted = append(sorted, own[round].perSec/other[round].perSec)
	}
	slices.Sort(sorted)
	return sorted
}

func report(results map[[2]string][]result) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "load\tserver\trequests/s\tp99 ms\tCPU s/GB\tnearhit ÷ this (quartiles)")
	for _, l := range loads {
		own := results[[2]string{l.name, "nearhit"}]
		rows := [][2]string{{l.name, "nearhit"}, {l.name, "baseline"}, {l.name, "nginx"}, {l.name, "varnish"}}
		if l.peers == nil {
			rows = append(rows, [2]string{loads[0].name, "nearhit"})
		}
		for _, row := range rows {
			if len(own) > 0 && len(results[row]) > 0 {
				r, by := median(results[row]), ratios(own, results[row])
				_, _ = fmt.Fprintf(table, "%s\t%s\t%.0f\t%.1f\t%.2f\t%.2f (%.2f to %.2f)\n",
					row[0], row[1], r.perSec, r.p99MS, r.cpuSecPerGB, by[rounds/2], by[rounds/4], by[3*rounds/4])
			}
		}
	}
	return table.Flush()
}
