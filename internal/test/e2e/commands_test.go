package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

var install = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "build", "-o", scratch+"/bin/", "../../../cmd/...").CombinedOutput()
})

// command runs a built program outside the checkout.
func command(t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	if text, err := install(); err != nil {
		t.Fatalf("%v: %s", err, text)
	}
	cmd := exec.CommandContext(t.Context(), filepath.Join(scratch, "bin", name), args...)
	cmd.Dir, cmd.Env = scratch,
		slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NEARHIT_") })
	return cmd
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%.3000s", part, text)
		}
	}
}

// startUntil starts a command, and returns the submatches of the first line of its output that matches.
func startUntil(t *testing.T, cmd *exec.Cmd, pattern string) []string {
	t.Helper()
	out, in, _ := os.Pipe()
	cmd.Stdout, cmd.Stderr = in, in
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	in.Close()
	t.Cleanup(func() { _ = cmd.Wait(); out.Close() })
	seen := ""
	for lines := bufio.NewScanner(out); lines.Scan(); seen += lines.Text() + "\n" {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(lines.Text()); match != nil {
			go func() {
				for lines.Scan() {
					continue
				}
			}()
			return match
		}
	}
	t.Fatalf("%s ended with:\n%s", cmd, seen)
	return nil
}

type process struct {
	*exec.Cmd
	url, admin string
}

func serve(t *testing.T, args ...string) process {
	t.Helper()
	cmd := command(t, "nearhit", append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"},
		args...)...)
	match := startUntil(t, cmd, `msg=serving listen=(\S+) admin=(\S+)`)
	return process{cmd, "http://" + match[1], match[2]}
}

func get(t *testing.T, url string) {
	t.Helper()
	response, err := http.Get(url)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatal(url, response, err)
	}
	_ = response.Write(&strings.Builder{})
	response.Body.Close()
}

func smallTitles() *synth.Catalogue {
	return &synth.Catalogue{LadderKbps: []float64{40, 80, 160}, SegmentSec: 2, Segments: []int{100, 100, 100}}
}

func TestServeThenQueryRunningAndStopped(t *testing.T) {
	t.Parallel()
	origin, data := edgetest.NewOrigin(t, smallTitles()), t.TempDir()
	configFile := filepath.Join(t.TempDir(), "edge.toml")
	_ = os.WriteFile(configFile,
		fmt.Appendf(nil, "\ufeffOrigin = [%q]\r\npolicy = \"closest\"\r\ncache_size = \"1 MB\"\r\ndata = %q\r\n",
			origin.URL, data), 0o600)
	contains(t, output(t, command(t, "nearhit", "serve", "--config", configFile, "--check")), "usable")
	p := serve(t, "--config", configFile)
	for _, path := range []string{
		synth.ManifestPath(0), synth.Label{}.Path(), synth.Label{Rung: 1}.Path() + `?CMCD=sid%3D%22%3D1%2B1%22`,
	} {
		get(t, p.url+path)
	}
	startUntil(t, command(t, "nearhit", "decisions", "--data", data, "--follow"), "virtual")
	locked, _ := command(t, "nearhit", "serve", "--config", configFile).CombinedOutput()
	contains(t, string(locked), "locked", "--data")
	contains(t, output(t, command(t, "nearhit", "purge", "prefix", "/title-0/0/", "--admin", p.admin)),
		"purged objects: 2")

	for _, stopped := range []bool{false, true} {
		if stopped {
			_ = p.Process.Signal(syscall.SIGTERM)
			if p.Wait() != nil {
				t.Error("SIGTERM did not end it cleanly")
			}
		}
		var record struct{ ID int64 }
		err := json.Unmarshal(
			[]byte(output(t, command(t, "nearhit", "decisions", "--data", data, "--action", "virtual", "--format",
				"json"))), &record)
		if err != nil {
			t.Fatal(err)
		}
		contains(t, output(t, command(t, "nearhit", "decisions", "explain", fmt.Sprint(record.ID), "--data", data)),
			"asked for 80 kbit/s", "chose 40 kbit/s")
		contains(t, output(t, command(t, "nearhit", "decisions", "--data", data, "--format", "csv")), ",'=1+1,")
		contains(t,
			output(t, command(t, "nearhit", "decisions", "--config", configFile, "--by", "action", "--format", "csv")),
			"fetch,1,1,", "virtual,1,1,")
	}
}

func TestMistakesGetAClearError(t *testing.T) {
	t.Parallel()
	empty := t.TempDir()
	const nowhere = "http://127.0.0.1:1"
	for want, line := range map[string]string{
		"no traces":             "nearhit eval --traces " + empty,
		"no traces ":            "nearhit-train policy --out m.json --traces " + empty,
		"cannot read the model": "nearhit serve --model missing.json --origin " + nowhere,
		"needs a token":         "nearhit serve --check --admin :9090 --origin " + nowhere,
		"write it like 500MB":   "nearhit serve --cache-size lots --origin " + nowhere,
		"cache-size is set twice": "nearhit serve --check --config " +
			write(t, t.TempDir()+"/a.toml", []byte("cache_size = 1\nCache-Size = 2")),
		"a key for each":           "nearhit serve --check --tls-cert a.pem --origin " + nowhere,
		"there is no decision log": "nearhit decisions --data " + empty,
	} {
		words := strings.Fields(line)
		text, err := command(t, words[0], words[1:]...).CombinedOutput()
		contains(t, string(text), strings.TrimSpace(want))
		if err == nil {
			t.Errorf("%s succeeded", line)
		}
	}
	dead := edgetest.NewOrigin(t, nil)
	dead.Kill()
	startUntil(t,
		command(t, "nearhit", "serve", "--origin", dead.URL, "--listen", "127.0.0.1:0", "--admin", "off", "--data",
			empty), "cannot reach an origin")
}

func TestTrainingSurvivesAnInterruptAndResumes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	output(t, command(t, "nearhit", "traces", "generate", "--out", dir+"/traces", "--count", "10"))
	_ = os.WriteFile(dir+"/small.json",
		[]byte(`{"viewers": 10, "videos": 4, "run_s": 600, "scored_s": 300, "backhaul_mbps": 4}`), 0o600)
	args := []string{
		"policy", "--traces", dir + "/traces", "--scenario", dir + "/small.json", "--out", dir + "/m.json", "--steps",
		"40000", "--checkpoints", "8", "--workers", "1",
	}
	first := command(t, "nearhit-train", args...)
	startUntil(t, first, "validation QoE")
	_ = first.Process.Signal(os.Interrupt)
	_ = first.Wait()
	contains(t, output(t, command(t, "nearhit-train", args...)), "resuming from", "wrote")
	contains(t,
		output(t, command(t, "nearhit", "eval", "--traces", dir+"/traces", "--scenario", dir+"/small.json", "--model",
			dir+"/m.json", "--html", dir+"/r.html")), "a3c against rule")
	for file, part := range map[string]string{"/m.curve.svg": "Learning curve", "/r.html": "<svg"} {
		text, _ := os.ReadFile(dir + file)
		contains(t, string(text), part)
	}
}

// evalQoE returns the QoE that `nearhit eval` gives each policy, in order.
func evalQoE(t *testing.T, policies []string, args ...string) (qoe []float64) {
	t.Helper()
	text, err := command(t, "nearhit", append([]string{"eval", "--json", "--policies", strings.Join(policies, ",")},
		args...)...).Output()
	var report struct{ Results []struct{ QoE float64 } }
	if err != nil || json.Unmarshal(text, &report) != nil || len(report.Results) != len(policies) {
		t.Fatal(err, string(text))
	}
	for _, result := range report.Results {
		qoe = append(qoe, result.QoE)
	}
	return qoe
}

func TestShippedPolicyBeatsTheBaselinesOnRealTraces(t *testing.T) {
	t.Parallel()
	policies := []string{"a3c", "lru", "utility", "lower", "closest", "highest"}
	qoe := evalQoE(t, policies, "--traces", testenv.Data(t, "traces", "test"), "--seeds", "3")
	if qoe[0] < slices.Max(qoe[1:])+0.15 {
		t.Errorf("QoE of %v: %v", policies, qoe)
	}
}

func TestFirstMinutesOfAnEmptyEdgeBeatAPlainCache(t *testing.T) {
	t.Parallel()
	file := write(t, t.TempDir()+"/cold.json", []byte(`{"format_version": 1, "base": "campus", "viewers": 10, `+
		`"videos": 10, "backhaul_mbps": 12, "arrival_s": 30, "run_s": 300, "scored_s": 300}`))
	policies := []string{"lru", "a3c", "rule"}
	qoe := evalQoE(t, policies, "--traces", testenv.Data(t, "traces", "train"), "--scenario", file, "--seeds", "8")
	if slices.Min(qoe[1:]) < qoe[0]+0.25 {
		t.Errorf("QoE of %v: %v", policies, qoe)
	}
}

func TestTestBedSimulatesSharedFetchesWhateverTheScenarioSays(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	output(t, command(t, "nearhit", "traces", "generate", "--out", dir+"/traces"))
	scenario := func(shares bool) string {
		return write(t, fmt.Sprint(dir, "/", shares, ".json"), fmt.Appendf(nil,
			`{"format_version": 1, "videos": 1, "viewers": 8, "backhaul_mbps": 1, "segment_s": 1, "start_buffer_s": `+
				`1, "arrival_s": 0.1, "run_s": 4, "scored_s": 4, "share_fetches": %t}`, shares))
	}
	text, err := command(t, "nearhit", "testbed", "--traces", dir+"/traces", "--scenario", scenario(false),
		"--policies", "lru", "--json").Output()
	var report struct{ Simulated []struct{ QoE float64 } }
	if err != nil || json.Unmarshal(text, &report) != nil {
		t.Fatal(err, string(text))
	}
	simulate := func(shares bool) float64 {
		return evalQoE(t, []string{"lru"}, "--traces", dir+"/traces", "--scenario", scenario(shares), "--seeds", "1")[0]
	}
	if got, shared, apart := report.Simulated[0].QoE, simulate(true), simulate(false); got != shared || got == apart {
		t.Errorf("QoE %g; with shared fetches it is %g, and without them %g", got, shared, apart)
	}
}

func TestTestBedWarnsOfABusyMachine(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	output(t, command(t, "nearhit", "traces", "generate", "--out", dir+"/traces"))
	_ = os.WriteFile(dir+"/s.json",
		[]byte(`{"format_version": 1, "videos": 2, "viewers": 3, "segment_s": 1, "start_buffer_s": 1, "arrival_s": `+
			`1, "run_s": 8, "scored_s": 8}`), 0o600)
	cmd := command(t, "nearhit", "testbed", "--traces", dir+"/traces", "--scenario", dir+"/s.json", "--policies", "lru")
	var said strings.Builder
	cmd.Stdout, cmd.Stderr = &said, &said
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() { // as if another program had the processor half the time
		for signals := 0; cmd.Process.Signal(
			[]syscall.Signal{syscall.SIGSTOP, syscall.SIGCONT}[signals%2]) == nil; signals++ {
			time.Sleep(100 * time.Millisecond)
		}
	}()
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
	contains(t, said.String(), "too busy", "Measured on sockets", "Simulated")
}

func TestPrefetchModelsAreTrainedFromAnEdgesOwnData(t *testing.T) {
	t.Parallel()
	show, dir := smallTitles(), t.TempDir()
	show.Segments = slices.Repeat([]int{20}, 6)
	r := edgetest.Start(t, show, edgetest.Closest, func(c *edge.Config) {
		c.Policy, c.Series.Episodes, c.Series.BackhaulMbps = "exact", "/title-{episode}/manifest.mpd", 1000
	})
	const viewers, episodes, segments = 10, 4, 10
	for viewer := range viewers {
		for episode := range episodes {
			r.Get(synth.ManifestPath(episode), "User-Agent", fmt.Sprint(viewer))
			for number := range segments {
				r.Get(synth.Label{Title: episode, Segment: number, Rung: min(2, number/3)}.Path(), "User-Agent",
					fmt.Sprint(viewer))
			}
		}
	}
	r.Stop()
	data := r.Config.DataDir
	contains(t, output(t, command(t, "nearhit-train", "bitrate", "--data", data, "--out", dir+"/bitrate.txt")),
		"same as last")
	contains(t, output(t, command(t, "nearhit-train", "series", "--data", data, "--out", dir+"/series.json")),
		"the edge's viewers")
	r.Config.PredictorPath, r.Config.Series.ModelPath = dir+"/bitrate.txt", dir+"/series.json"
	r.Run() // which refuses an unusable model
}
