package outside

import (
	"errors"
	"fmt"
	"io"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

// Serve plays a run for each reset that it reads, until in ends.
func Serve(in io.Reader, out io.Writer, s *scenario.Scenario, links scenario.Links, edge sim.Edge) error {
	p := greet(in, out, s)
	for edge.Policy = p; p.err == nil; {
		if p.reset == nil {
			p.read(0)
			continue
		}
		run := sim.New(s.Draw(links, *p.reset), edge, *p.reset)
		p.reset, p.reward, run.OnArrival = nil, 0, func(a *sim.Arrival) { p.reward += a.Score.QoE }
		for p.err == nil && p.reset == nil {
			if !run.Step() {
				metrics := run.Run()
				p.send(question{Metrics: &metrics})
				break
			}
		}
	}
	if errors.Is(p.err, io.EOF) {
		return nil
	}
	return fmt.Errorf("the program on standard input: %w", p.err)
}
