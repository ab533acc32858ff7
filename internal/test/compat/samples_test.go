package compat

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A sample is a command of the manual, with the lines that it is shown to print.
type sample struct {
	command string
	lines   []string
}

func samplesOf(page string) (samples []sample) {
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(page, -1) {
		for line := range strings.Lines(block[1]) {
			if command, isCommand := strings.CutPrefix(line, "$ "); isCommand {
				samples = append(samples, sample{command: command})
			} else {
				last := &samples[len(samples)-1]
				last.lines = append(last.lines, line)
			}
		}
	}
	return samples
}

var figures = regexp.MustCompile(`[\w.:-]*\d[\w.:-]*`)

// withoutFigures leaves what two runs of a command have in common.
func withoutFigures(text string) string {
	return strings.Join(strings.Fields(figures.ReplaceAllString(text, "0")), " ")
}

func TestTheManualsSamplesAreWhatTheCommandsPrint(t *testing.T) {
	t.Parallel()
	films := &synth.Catalogue{LadderKbps: []float64{400, 1000, 2400}, SegmentSec: 4, Segments: []int{15, 15}}
	origin, dir := edgetest.NewOrigin(t, films), t.TempDir()
	edge := thisBuild.serve(t, dir, "--policy closest --origin "+origin.URL)
	defer edge.stop()
	admin := strings.TrimPrefix(edge.admin, "http://")
	addresses := strings.NewReplacer("https://origin.example", origin.URL, "http://127.0.0.1:8080", edge.url,
		"127.0.0.1:9090", admin)
	environment := []string{"PATH=" + string(thisBuild) + ":" + os.Getenv("PATH"), "NEARHIT_ADMIN=" + admin}
	samples := samplesOf(manual()["commands.md"])
	for _, s := range samples {
		var printed []byte
		var err error
		// The decision log is written within a second, so a query may have to be repeated.
		for deadline := time.Now().Add(20 * time.Second); time.Now().Before(deadline); time.Sleep(time.Second) {
			shell := exec.CommandContext(t.Context(), "sh", "-c", addresses.Replace(s.command))
			shell.Dir, shell.Env = dir, environment
			printed, err = shell.CombinedOutput()
			if err == nil && shows(string(printed), s.lines) {
				break
			}
		}
		t.Logf("$ %s%s", s.command, printed)
		if err != nil || !shows(string(printed), s.lines) {
			t.Fatalf("the manual shows this in its place (%v):\n%s", err, strings.Join(s.lines, ""))
		}
	}
	if len(samples) < 10 {
		t.Errorf("only %d samples were found", len(samples))
	}
}

// shows reports whether the lines of a sample were printed. An ellipsis stands for what the sample leaves out.
func shows(printed string, lines []string) bool {
	printed = withoutFigures(printed)
	for _, line := range lines {
		for part := range strings.SplitSeq(line, "…") {
			if !strings.Contains(printed, withoutFigures(part)) {
				return false
			}
		}
	}
	return true
}

func TestEverySettingsFileInTheManualIsUsable(t *testing.T) {
	t.Parallel()
	packaged := string(must(os.ReadFile(root + "/deploy/nearhit.toml")))
	files := []string{regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(packaged, "$1")}
	for _, page := range manual() {
		for _, block := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(page, -1) {
			files = append(files, block[1])
		}
	}
	for _, text := range files {
		dir := t.TempDir()
		if err := os.WriteFile(dir+"/edge.toml", []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		thisBuild.run(t, dir, "nearhit serve --check --config edge.toml --data data")
	}
	if len(files) < 3 {
		t.Errorf("only %d files were found", len(files))
	}
}
