package outside_test

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/outside"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/traces"
)

func tiny() (*scenario.Scenario, scenario.Links) {
	s, _ := scenario.Reference("paper")
	s.Videos, s.Viewers, s.ArrivalSec, s.RunSec, s.ScoredSec = 1, 2, 1, 20, 20
	link, _ := traces.New([]traces.Sample{{Seconds: 100, Mbps: 5}})
	return &s, scenario.Links{{link}}
}

func TestACommandThatMisbehavesGetsAClearError(t *testing.T) {
	s, links := tiny()
	for line, want := range map[string]string{
		`read -r hello; while read -r line; do echo '{"action": 0}'; done`: "",
		`exit 3`:                      "ended before the run did (exit status 3)",
		`sleep 60`:                    "no answer",
		`echo hello; cat`:             `it wrote "hello"`,
		`echo '{"action": 99}'; cat`:  "action 99 among",
		`echo '{"action": 0.5}'; cat`: "it wrote",
		`echo '{"reset": 1}'; cat`:    "reset",
	} {
		t.Run(line, func(t *testing.T) {
			t.Parallel()
			command := outside.Command{
				Line:     line,
				Patience: map[bool]time.Duration{false: time.Minute, true: time.Millisecond}[want == "no answer"],
			}
			err := command.Lend(t.Context(), s, func(p agent.Policy) {
				sim.New(s.Draw(links, 1), sim.Edge{Policy: p}, 1).Run()
			})
			if (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
				t.Errorf("got %v, want %q", err, want)
			}
		})
	}
}

func FuzzServe(f *testing.F) {
	f.Add([]byte("{\"reset\": 1}\n{\"action\": 1}\n{\"reset\": 2}\n"))
	f.Add([]byte(`{"action": 0}`))
	s, links := tiny()
	f.Fuzz(func(t *testing.T, lines []byte) {
		err := outside.Serve(bytes.NewReader(lines), io.Discard, s, links, sim.Edge{})
		if err == nil && len(lines) > 0 && !bytes.Contains(lines, []byte("{")) {
			t.Errorf("%q was taken", lines)
		}
	})
}
