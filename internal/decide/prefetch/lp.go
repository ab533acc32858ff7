package prefetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// ErrNoSolver is returned by Bound when neither solver is installed.
var ErrNoSolver = errors.New("no solver found; install GLPK (glpsol) or CBC (cbc)")

// LP returns the paper's integer program (equations 1 to 7) in CPLEX LP format. x is a
// prefetch, y serves a request from a node and a rung, and o leaves it to the origin.
func (p *Problem) LP() string {
	var objective, binaries, rules strings.Builder
	limits, wanted := map[string]string{}, make([]uint32, len(p.Segments))
	spend := func(resource string, limit, amount float64, variable string) {
		limits[resource] = fmt.Sprintf(" + %g %s\n", amount, variable) +
			cmp.Or(limits[resource], fmt.Sprintf(" <= %g\n", limit))
	}
	for _, r := range p.Requests {
		wanted[r.Segment] |= 1 << r.Rung
	}
	placed := map[Request]bool{}
	for i, r := range p.Requests {
		fmt.Fprintf(&objective, " + %g o%d\n", p.weight(r), i)
		one := fmt.Sprintf(" one%d: o%d\n", i, i)
		for node, n := range p.Nodes {
			// A rung that nobody asks for is no better a source than the highest that somebody does.
			held := p.Segments[r.Segment].Held[node]
			for _, rung := range rungsFrom(r.Rung, wanted[r.Segment]|held) {
				copied := Request{node, r.Segment, rung}
				y := fmt.Sprintf("y%d_%d_%d", i, node, rung)
				fmt.Fprintf(&objective, " + %g %s\n", float64(r.way(node, rung))*p.weight(r), y)
				fmt.Fprintln(&binaries, "", y)
				one += " + " + y + "\n"
				if rung != r.Rung {
					spend(fmt.Sprint("cpu", node), float64(n.Transcodes), 1, y)
				}
				if node != r.Node {
					spend(fmt.Sprint("link", r.Node), megabytes(p.Nodes[r.Node].LinkBytes), megabytes(p.sizeBytes(r)),
						y)
				}
				if held>>rung&1 == 1 {
					continue
				}
				x := fmt.Sprintf("x%d_%d_%d", node, r.Segment, rung)
				fmt.Fprintf(&rules, " %s - %s <= 0\n", y, x)
				if placed[copied] {
					continue
				}
				placed[copied] = true
				fmt.Fprintln(&binaries, "", x)
				spend(fmt.Sprint("storage", node), megabytes(n.StorageBytes), megabytes(p.sizeBytes(copied)), x)
				if p.needsBackhaul(copied) {
					spend(fmt.Sprint("backhaul", node), megabytes(n.BackhaulBytes), megabytes(p.sizeBytes(copied)), x)
				}
			}
		}
		rules.WriteString(one + " = 1\n")
	}
	for _, resource := range slices.Sorted(maps.Keys(limits)) {
		fmt.Fprintf(&rules, " %s:%s", resource, limits[resource])
	}
	return "Maximize\n value:" + objective.String() + "Subject To\n" + rules.String() + "Binary\n" +
		binaries.String() + "End\n"
}

func megabytes(sizeBytes int64) float64 { return float64(sizeBytes) / 1e6 }

// Bound has GLPK or CBC solve the program for at most limitSec. It returns the
// optimum or, if time ran out first, a value that the optimum cannot exceed.
func (p *Problem) Bound(ctx context.Context, limitSec int) (value float64, proven bool, err error) {
	dir, err := os.MkdirTemp("", "nearhit-plan-")
	if err != nil {
		return 0, false, err
	}
	defer os.RemoveAll(dir)
	if err := os.WriteFile(dir+"/p.lp", []byte(p.LP()), 0o600); err != nil {
		return 0, false, err
	}
	const number = `([-+.e\d]+)`
	for _, solver := range []struct{ command, solved, optimum, bound string }{
		{
			"glpsol --lp p.lp --cuts --tmlim %d -o /dev/stdout", "INTEGER OPTIMAL", `value = ` + number,
			`(?:<=|obj =)\s+` + number + `\s`,
		},
		{"cbc p.lp sec %d solve", "Optimal solution found", `Objective value:\s+` + number, `Upper bound:\s+` + number},
	} {
		args := strings.Fields(fmt.Sprintf(solver.command, limitSec))
		cmd := exec.CommandContext(ctx, args[0], args[1:]...)
		cmd.Dir = dir
		if cmd.Err != nil {
			continue
		}
		output, err := cmd.Output()
		pattern, text := solver.optimum, string(output)
		proven = strings.Contains(text, solver.solved)
		if !proven {
			pattern = solver.bound
			text, _, _ = strings.Cut(text, "TIME LIMIT")
		}
		found := regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
		if err != nil || found == nil {
			return 0, false, errors.Join(fmt.Errorf("%s gave no result: %.500s", args[0], output), err)
		}
		value, err = strconv.ParseFloat(found[len(found)-1][1], 64)
		return value, proven, err
	}
	return 0, false, ErrNoSolver
}

// rungsFrom lists the rungs of a bit set, from the lowest given one up.
func rungsFrom(lowest int, set uint32) (rungs []int) {
	for rung := lowest; set>>rung != 0; rung++ {
		if set>>rung&1 == 1 {
			rungs = append(rungs, rung)
		}
	}
	return rungs
}
