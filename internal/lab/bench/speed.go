package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

const (
	serverCore, loadCore = "0", "1"
	cacheBytes           = 1e9
)

// A bench starts each server when a load first needs it.
type bench struct {
	dir     string
	origin  *server
	builds  map[string]string // the binary of each
	servers map[string]*server
	wrapper []string // a command to run them under
}

func newBench(ctx context.Context, dir string, builds map[string]string) (*bench, error) {
	if text, err := exec.CommandContext(ctx, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
		"ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=bench",
		"-addext", "subjectAltName=IP:127.0.0.1", "-keyout", dir+"/key.pem", "-out",
		dir+"/cert.pem").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("openssl: %w: %s", err, text)
	}
	origin, err := startOrigin(ctx, dir+"/origin")
	return &bench{dir: dir, origin: origin, builds: builds, servers: map[string]*server{}}, err
}

func (b *bench) stop() {
	for _, s := range b.servers {
		s.stop()
	}
	b.origin.stop()
}

// server returns an instance of its own for TLS, and for the virtual load, which lifts the ceiling by a variable that
// an old build passes over.
func (b *bench) server(ctx context.Context, name string, l load) (s *server, err error) {
	secure := l.protocol != "http"
	id := fmt.Sprint(name, "-", secure, "-", l.kind == virtual, "-", l.kind == mix)
	if b.servers[id] != nil {
		return b.servers[id], nil
	}
	dir := b.dir + "/" + id
	command := func(address string) ([]string, error) {
		args := []string{
			"env", fmt.Sprint("NEARHIT_CEILING=", l.kind != virtual), b.builds[name], "serve", "--listen", address,
			"--origin", "http://" + b.origin.address,
			"--data", dir, "--cache-size", fmt.Sprint(int64(cacheBytes)), "--admin", "off", "--log-level", "warn",
		}
		if l.kind == mix { // as much as Varnish has
			args = append(args, "--memory-size", fmt.Sprint(int64(cacheBytes)))
		}
		if secure {
			args = append(args, "--tls-cert", b.dir+"/cert.pem", "--tls-key", b.dir+"/key.pem")
		}
		return args, nil
	}
	switch {
	case name == "varnish":
		command = func(address string) ([]string, error) {
			return []string{
				"varnishd", "-F", "-a", address, "-b", b.origin.address, "-n", dir, "-s", "malloc,1g", "-T", "none",
			}, nil
		}
	case name == "nginx" && secure: // with the protocol and the cipher that nearhit agrees on
		command = nginxCache(dir, b.origin.address, cacheBytes, fmt.Sprintf(
			"ssl http2; ssl_certificate %s/cert.pem; ssl_certificate_key %[1]s/key.pem; ssl_protocols TLSv1.3; "+
				"ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256", b.dir))
	case name == "nginx":
		command = nginxCache(dir, b.origin.address, cacheBytes, "")
	}
	if plain := command; b.wrapper != nil {
		command = func(address string) ([]string, error) {
			args, err := plain(address)
			if name == "nginx" {
				args = append(args, "-g", "master_process off;")
			}
			return slices.Concat(b.wrapper, args), err
		}
	}
	s, err = start(ctx, name, serverCore, command)
	if err == nil {
		s.dir, b.servers[id] = dir, s
	}
	return s, err
}

// measureSpeed also drives baseline, another build of nearhit, unless that is empty.
func measureSpeed(ctx context.Context, dir, nearhit, baseline string, only []string) error {
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("ROUNDS"), "7"))
	if err != nil || rounds < 1 {
		return errors.New("ROUNDS must be a number above 0")
	}
	var known []string
	for _, l := range loads {
		known = append(known, l.name)
	}
	for _, name := range only {
		if !slices.Contains(known, name) {
			return fmt.Errorf("there is no load %q; choose among %s", name, strings.Join(known, " "))
		}
	}
	b, err := newBench(ctx, dir, map[string]string{"nearhit": nearhit, "baseline": baseline})
	if err != nil {
		return err
	}
	defer b.stop()
	results := map[[2]string][]result{}
	// Misses come last, because they evict the hot segments. Within a phase, the rounds take turns, so that drift hits
	// all alike.
	for _, missing := range []bool{false, true} {
		for round := range rounds {
			for _, l := range loads {
				if (l.kind == misses) != missing || (len(only) > 0 && !slices.Contains(only, l.name)) {
					continue
				}
				fmt.Fprintf(os.Stderr, "round %d of %d: %s\n", round+1, rounds, l.name)
				if err := b.runRound(ctx, dir, l, round, baseline != "", results); err != nil {
					return err
				}
			}
		}
	}
	return report(results)
}

// runRound drives one load against each server in turn, and adds to the results.
func (b *bench) runRound(
	ctx context.Context, dir string, l load, round int, hasBaseline bool, results map[[2]string][]result,
) error {
	names := append([]string{"nearhit"}, l.peers...)
	if hasBaseline && l.protocol != "h2" {
		names = slices.Insert(names, round%2, "baseline") // neither always follows the same server
	}
	for _, name := range names {
		s, err := b.server(ctx, name, l)
		if err != nil {
			return err
		}
		r, err := drive(ctx, dir, s, l, round)
		if err != nil {
			return fmt.Errorf("%s, %s: %w", name, l.name, err)
		}
		results[[2]string{l.name, name}] = append(results[[2]string{l.name, name}], r)
	}
	return nil
}

// sortedBy returns a figure of each round, sorted.
func sortedBy(runs []result, figure func(round int, r result) float64) (figures []float64) {
	for round, r := range runs {
		figures = append(figures, figure(round, r))
	}
	slices.Sort(figures)
	return figures
}

func report(results map[[2]string][]result) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table,
		"load\tserver\trequests/s\tCPU s/GB\tcore busy\tnearhit ÷ this (quartiles)\twithout its late deleting")
	for _, l := range loads {
		own := results[[2]string{l.name, "nearhit"}]
		rows := [][2]string{{l.name, "nearhit"}, {l.name, "baseline"}, {l.name, "nginx"}, {l.name, "varnish"}}
		if l.peers == nil {
			rows = append(rows, [2]string{loads[0].name, "nearhit"})
		}
		for _, row := range rows {
			runs := results[row]
			if len(own) == 0 || len(runs) == 0 {
				continue
			}
			median := func(figure func(result) float64) float64 {
				return sortedBy(runs, func(_ int, r result) float64 { return figure(r) })[len(runs)/2]
			}
			// Runs of the same round are compared, because the machine's changes of pace hit them alike.
			by := sortedBy(runs, func(round int, r result) float64 { return own[round].perSec() / r.perSec() })
			_, _ = fmt.Fprintf(table, "%s\t%s\t%.0f\t%.2f\t%.0f%%\t%.2f (%.2f to %.2f)", row[0], row[1],
				median(result.perSec),
				median(func(r result) float64 { return (r.cpuSec + r.deletingSec) / (r.sizeBytes / 1e9) }),
				median(func(r result) float64 { return 100 * r.cpuSec / r.seconds }),
				by[len(by)/2], by[len(by)/4], by[3*len(by)/4])
			if l.kind == misses {
				_, _ = fmt.Fprintf(table, "\t%.2f",
					sortedBy(runs, func(round int, r result) float64 {
						return own[round].perSec() / (r.requests / r.seconds)
					})[len(runs)/2])
			}
			_, _ = fmt.Fprintln(table)
		}
	}
	return table.Flush()
}
