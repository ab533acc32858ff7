package e2e

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestRetrainingOnAShortLogSaysHowToGoOn(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, smallTitles(), func(c *edge.Config) { c.Policy = "exact" })
	r.Get(synth.ManifestPath(0))
	for number := range 10 {
		r.Get(synth.Label{Segment: number, Rung: 2}.Path())
	}
	r.Stop()
	dir := t.TempDir()
	run := func(wantSuccess bool, line string, parts ...string) {
		t.Helper()
		words := strings.Fields(line)
		cmd := command(t, words[0], words[1:]...)
		cmd.Dir, cmd.Env = dir, append(cmd.Env, "NEARHIT_DATA="+r.Config.DataDir)
		text, err := cmd.CombinedOutput()
		if (err == nil) != wantSuccess {
			t.Fatalf("%s: %v\n%s", line, err, text)
		}
		contains(t, string(text), parts...)
	}
	run(false, "nearhit-train throughput --out regressors", "hits:   0 to fit on (needs 50)",
		"misses: 0 to fit on (needs 50)", "leave --regressors out")
	run(true, "nearhit traces export --out mine", "wrote 1 traces")
	const mine = " --traces mine/traces --scenario mine/scenario.json"
	const train, evaluate = "nearhit-train policy --out policy.json" +
		mine, "nearhit eval --policies a3c,exact --seeds 2" + mine
	run(false, train+" --regressors regressors", "leave out --regressors")
	run(false, evaluate+" --regressors regressors", "leave out --regressors")
	run(true, evaluate, "In this simulation, nearhit (a3c)", "plain cache (lru)")
}

func TestPurgeThatMatchesNothingGivesAHint(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, smallTitles(), edgetest.Closest)
	segment := synth.Label{}.Path()
	r.Get(synth.ManifestPath(0))
	r.Get(segment)
	startUntil(t, command(t, "nearhit", "decisions", "--admin", r.AdminURL, "--follow"), "fetch")
	purge := func(kind, target string) string {
		return output(t, command(t, "nearhit", "purge", kind, target, "--admin", r.AdminURL))
	}
	contains(t, purge("url", "/title-0/"), "purged objects: 0", "nearhit purge prefix", synth.ManifestPath(0))
	contains(t, purge("prefix", "/title-0/*"), "not a wildcard", `"/title-0/"`)
	contains(t, purge("prefix", "/Title-0/"), "case matters", synth.ManifestPath(0))
	if got := purge("url", segment); got != "purged objects: 1\n" {
		t.Errorf("a purge that matched said %q", got)
	}
	purge("title", synth.ManifestPath(0))
	contains(t, purge("title", synth.ManifestPath(0)), "holds none of its files")
}

func TestSummaryShowsTheBytesThatShadowModeWouldSpare(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, smallTitles(), edgetest.Closest, func(c *edge.Config) { c.Shadow = true })
	r.Get(synth.ManifestPath(0))
	cachedBytes := len(r.Get(synth.Label{}.Path()).Body)
	sparableBytes := len(r.Get(synth.Label{Rung: 1}.Path()).Body)
	r.Stop()
	summary := func(format string) string {
		return output(t, command(t, "nearhit", "decisions", "--data", r.Config.DataDir, "--by", "all", "--format",
			format))
	}
	headings, values, _ := strings.Cut(summary("table"), "\n")
	fromCSV, _ := csv.NewReader(strings.NewReader(summary("csv"))).ReadAll()
	for _, rows := range [][][]string{{strings.Fields(headings), strings.Fields(values)}, fromCSV} {
		for name, want := range map[string]int{
			"fetched_bytes":  cachedBytes + sparableBytes,
			"sparable_bytes": sparableBytes,
		} {
			if i := slices.Index(rows[0], name); i < 0 || rows[1][i] != fmt.Sprint(want) {
				t.Errorf("want %d under %s in %q", want, name, rows)
			}
		}
	}
}

func TestDecisionsAreFoundWhereAnEdgeKeepsThemByDefault(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	list := func() (string, error) {
		cmd := command(t, "nearhit", "decisions")
		cmd.Dir, cmd.Env = dir, append(cmd.Env, "STATE_DIRECTORY=")
		text, err := cmd.CombinedOutput()
		return string(text), err
	}
	if text, err := list(); err == nil || !strings.Contains(text, "--data DIR") {
		t.Errorf("without an edge: %v, %s", err, text)
	}
	r := edgetest.Start(t, smallTitles(), edgetest.Closest, func(c *edge.Config) { c.DataDir = dir + "/nearhit-data" })
	r.Get(synth.ManifestPath(0))
	r.Get(synth.Label{}.Path())
	r.Stop()
	if text, err := list(); err != nil || !strings.Contains(text, synth.ManifestPath(0)) {
		t.Errorf("after an edge ran: %v, %s", err, text)
	}
}
