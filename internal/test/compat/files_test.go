package compat

import (
	"encoding/json"
	"errors"
	"flag"
	"maps"
	"math"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

var record = flag.String("record", "", "COMMIT=DIR: have the programs in DIR write the promises of that commit")

func TestStoredFilesOpenWhole(t *testing.T) {
	if commit, programs, ok := strings.Cut(*record, "="); ok {
		build(programs).record(t, "testdata/"+commit)
	}
	for _, release := range releases(t) {
		dir := t.TempDir()
		tar(t, "-xzf", release+"/files.tar.gz", "-C", dir)
		const models = "--model policy.json --regressors regressors"
		thisBuild.run(t, dir, "nearhit eval --traces traces --scenario small.json --seeds 1 "+models)
		thisBuild.run(t, dir, "nearhit-train series --data data --out again.json")
		thisBuild.run(t, dir,
			"nearhit serve --check --origin "+firstOrigin+" "+models+" --prefetch predict --predictor bitrate.txt "+
				"--series /title-{episode}/manifest.mpd --backhaul-mbps 1000 --series-model series.json")

		edge := thisBuild.serve(t, dir, "--policy highest --origin "+firstOrigin)
		want, got := map[string]string{}, map[string]string{}
		_, decisions := get(t, edge.admin+decisionsRoute, "")
		flatten("", decisions, true, got)
		flatten("", must(os.ReadFile(dir+"/decisions.json")), true, want)
		for path, value := range want {
			if got[path] != value {
				t.Fatalf("%s: %s was %s, and is %q", release, path, value, got[path])
			}
		}
		if len(want) < 1000 {
			t.Errorf("%s has only %d values in its decisions", release, len(want))
		}
		if before, err := os.ReadFile(dir + "/data/status.json"); err == nil {
			_, now := get(t, edge.admin+"/api/v1/status", "")
			flatten("", before, true, want)
			flatten("", now, true, got)
			if pinned := got[".pinned_bytes"]; pinned != want[".pinned_bytes"] || pinned == "0" || pinned == "" {
				t.Errorf("%s had pinned %s bytes, and now %q are", release, want[".pinned_bytes"], pinned)
			}
		}
		checkDemand(t, dir, edge)
		// No manifest is asked for and no origin answers, so all of this comes from the data directory.
		checkSegments(t, release, edge.url)
		edge.stop()
	}
}

func checkSegments(t *testing.T, release, edgeURL string) {
	for title, segments := range titles.Segments {
		for number := range segments {
			stored := synth.Label{Title: title, Segment: number, Rung: 2}
			for rung, status := range map[int]string{2: "nearhit;hit", 0: "nearhit;hit;detail=virtual"} {
				header, body := get(t, edgeURL+synth.Label{Title: title, Segment: number, Rung: rung}.Path(), "")
				label, _ := synth.ReadLabel(body)
				if rung == 0 && label.Rung > 0 {
					// the nearest stands in while the origin is down, and a few have the middle one too
					label.Rung = stored.Rung
				}
				if label != stored || header.Get("Cache-Status") != status {
					t.Errorf("%s: rung %d of %+v is %+v, %s",
						release, rung, stored, label, header.Get("Cache-Status"))
				}
			}
		}
	}
}

// checkDemand compares each title's viewings with those that the release has shown, if it kept any.
func checkDemand(t *testing.T, dir string, edge running) {
	t.Helper()
	before, err := os.ReadFile(dir + "/data/plan.json")
	if err != nil {
		return
	}
	viewings := func(text []byte) map[string]float64 {
		var report plan.Report
		byName := map[string]float64{}
		if err := json.Unmarshal(text, &report); err != nil {
			t.Fatal(err)
		}
		for _, title := range report.Titles {
			byName[title.Name] = math.Round(10 * title.Viewings)
		}
		return byName
	}
	_, now := get(t, edge.admin+"/api/v1/plan", "")
	if got, want := viewings(now), viewings(before); len(want) != len(titles.Segments) || !maps.Equal(got, want) {
		t.Errorf("the viewings were %v, and are %v", want, got)
	}
}

func tar(t *testing.T, args ...string) {
	t.Helper()
	if said, err := exec.Command("tar", args...).CombinedOutput(); err != nil {
		t.Fatal(err, string(said))
	}
}

func (b build) record(t *testing.T, folder string) {
	dir := t.TempDir()
	decisions := b.use(t, dir)
	for _, line := range []string{
		"policy --traces traces --scenario small.json --steps 4000 --checkpoints 1 --workers 1 --out policy.json",
		"throughput --traces traces --out regressors", "bitrate --data data --out bitrate.txt",
		"series --data data --out series.json",
	} {
		b.run(t, dir, "nearhit-train "+line)
	}
	err := errors.Join(os.MkdirAll(folder, 0o755), os.WriteFile(dir+"/decisions.json", decisions, 0o600))
	if err != nil {
		t.Fatal(err)
	}
	tar(t, "-czf", folder+"/files.tar.gz", "-C", dir, "data", "decisions.json", "policy.json", "regressors",
		"bitrate.txt", "series.json", "small.json", "traces")
}
