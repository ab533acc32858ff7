package e2e

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/testbed"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func inDir(dir string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Dir = dir
	return cmd
}

// The module is the example of agent/simulate, with other addresses.
func TestAnOutsideModuleScoresAndServesItsPolicyAndPythonAgrees(t *testing.T) {
	dir, origin := t.TempDir(), edgetest.NewOrigin(t, smallTitles())
	root, _ := filepath.Abs("../../..")
	copyFrom := func(from, to string, changes ...string) {
		text, _ := os.ReadFile(filepath.Join(root, from))
		write(t, filepath.Join(dir, to), []byte(strings.NewReplacer(changes...).Replace(string(text))))
	}
	const own = "github.com/nearhit/nearhit"
	copyFrom("go.mod", "go.mod", "module "+own,
		"module mine\nrequire "+own+" v0.0.0\nreplace "+own+" => "+strconv.Quote(root))
	copyFrom("go.sum", "go.sum")
	copyFrom("agent/simulate/example_test.go",
		"main.go", "package simulate_test", "package main", "func Example", "func main", "https://origin.example",
		origin.URL,
		":8080", ":0", `fmt.Println("QoE", result.QoE)`, "", `"serving at"`, `result.QoE, "at"`)
	write(t, dir+"/site.json", []byte(
		`{"viewers": 8, "videos": 2, "backhaul_mbps": 3, "untried_share": 0.5, "run_s": 600, "scored_s": 300}`))
	output(t, inDir(dir, command(t, "nearhit", "traces", "generate", "--out", "mine")))
	output(t, inDir(dir, exec.CommandContext(t.Context(), "go", "build", "-o", "own")))
	said := startUntil(t, inDir(dir, exec.CommandContext(t.Context(), dir+"/own")), `^(\S+) at (\S+)`)

	r := edgetest.StartBefore(t, origin).Apart()
	r.URL = "http://" + said[2]
	get := func(path string) []byte { return r.Get(path, "User-Agent", testbed.UserAgent("a viewer")).Body }
	get(synth.ManifestPath(0))
	segment := 0
	edgetest.Eventually(t, "the highest cached rung in place of a lower one", func() bool {
		segment = (segment + 2) % 100
		r.Apart().Get(synth.Label{Segment: segment + 1, Rung: 1}.Path())
		get(synth.Label{Segment: segment, Rung: 1}.Path())
		served, _ := synth.ReadLabel(get(synth.Label{Segment: segment + 1}.Path()))
		return served.Rung == 1
	})

	twin := "exec:" + filepath.Join(filepath.Dir(testenv.Program(t, "mypy")), "python3") + " -B " + root +
		"/python/example.py"
	text, err := inDir(dir, command(t, "nearhit", "eval", "--traces", "mine", "--scenario", "site.json", "--seeds", "2",
		"--json", "--policies", twin)).Output()
	var got struct{ Results []struct{ QoE json.Number } }
	_ = json.Unmarshal(text, &got)
	if err != nil || len(got.Results) != 1 || got.Results[0].QoE.String() != said[1] {
		t.Errorf("Go got a QoE of %s, and Python %s, %v", said[1], text, err)
	}
}

func TestEvalComparesModelsAndWritesItsSegments(t *testing.T) {
	dir := t.TempDir()
	model, _ := filepath.Abs("../../decide/models/default/policy.json")
	write(t, dir+"/site.json", []byte(`{"viewers": 6, "videos": 2, "min_video_s": 60, "max_video_s": 90, `+
		`"backhaul_mbps": 3, "run_s": 600, "scored_s": 300, "quality": "linear"}`))
	output(t, inDir(dir, command(t, "nearhit", "traces", "generate", "--out", "mine")))
	text := output(t, inDir(dir, command(t, "nearhit", "eval", "--traces", "mine", "--scenario", "site.json", "--seeds",
		"1", "--policies", "a3c,lru", "--model", "builtin", "--model", model, "--csv", "raw")))
	contains(t, text, "a3c@builtin", "a3c@"+model, "quality by Mbit/s")
	read := func(name string) [][]string {
		file, _ := os.ReadFile(filepath.Join(dir, "raw", name))
		rows, _ := csv.NewReader(bytes.NewReader(file)).ReadAll()
		return slices.DeleteFunc(rows, func(row []string) bool { return row[0] != "lru" })
	}
	number := func(cell string) float64 { n, _ := strconv.ParseFloat(cell, 64); return n }
	var qoe, scored, viewed float64
	segments := read("segments.csv")
	for _, row := range segments {
		if row[14] == "true" {
			qoe, scored = qoe+number(row[12]), scored+1
		}
	}
	for _, row := range read("viewings.csv") {
		viewed += number(row[6])
	}
	contains(t, text, fmt.Sprintf("  %.3f  ", qoe/scored))
	if viewed != float64(len(segments)) || scored == 0 {
		t.Errorf("the viewings have %g segments of %d", viewed, len(segments))
	}
}
