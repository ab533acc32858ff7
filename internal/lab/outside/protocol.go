// Package outside lets another program be the simulator's policy, by lines of JSON. docs/research.md has the protocol.
package outside

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"strings"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

const protocolVersion = 1

type greeting struct {
	Protocol       int      `json:"protocol"`
	Scenario       string   `json:"scenario"`
	Score          string   `json:"score"`
	MaxOptions     int      `json:"max_options"`
	StateFeatures  []string `json:"state_features"`
	OptionFeatures []string `json:"option_features"`
	// Integers names the fields of questions that count something. JSON writes the other numbers alike when they are
	// whole.
	Integers []string `json:"integers"`
}

func integerFields(t reflect.Type) (names []string) {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice:
		return integerFields(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if zero := reflect.Zero(field.Type); (zero.CanInt() || zero.CanUint()) && name != "" && name != "-" {
				names = append(names, name)
			}
			names = append(names, integerFields(field.Type)...)
		}
	default:
	}
	return names
}

// A question has an observation, or else the figures of a run that is over.
type question struct {
	Observation *agent.Observation `json:"observation,omitempty"`
	Steered     bool               `json:"steered"`
	AimKbps     float64            `json:"aim_kbps"`
	State       []float32          `json:"state,omitempty"`
	Options     []float32          `json:"options,omitempty"`
	Reward      float64            `json:"reward"`
	Metrics     *scenario.Metrics  `json:"metrics,omitempty"`
}

// An answer has one of its fields.
type answer struct {
	Action *int    `json:"action"`
	Reset  *uint64 `json:"reset"`
}

// A peer is the other program, as a policy. After an error, or an answer that is no action, it is no longer asked.
type peer struct {
	out     *json.Encoder
	lines   *bufio.Scanner
	encoder *agent.Learned
	buffer  []float32
	reward  float64 // since the last question
	reset   *uint64
	err     error
}

func greet(in io.Reader, out io.Writer, s *scenario.Scenario) *peer {
	p := &peer{out: json.NewEncoder(out), lines: bufio.NewScanner(in), buffer: make([]float32, 0, 1<<10)}
	state, option := agent.WideFeatures()
	p.encoder, p.err = models.Policy("")
	if p.err == nil {
		p.err = p.out.Encode(greeting{
			Protocol:       protocolVersion,
			Scenario:       s.Name,
			Score:          s.Score(),
			MaxOptions:     min(len(s.LadderKbps), agent.MaxOptions),
			StateFeatures:  state,
			OptionFeatures: option,
			Integers:       integerFields(reflect.TypeFor[question]()),
		})
	}
	return p
}

func (*peer) Name() string { return "outside" }

func (*peer) ChoosesAll() bool { return true }

func (p *peer) Choose(obs *agent.Observation) int {
	if p.err != nil || p.reset != nil {
		return 0
	}
	q := question{Observation: obs, Steered: obs.Steered, AimKbps: obs.AimKbps}
	q.State, q.Options = p.encoder.Encode(p.buffer, obs)
	p.send(q)
	return p.read(len(obs.Options))
}

func (p *peer) send(q question) {
	q.Reward, p.reward = p.reward, 0
	p.err = p.out.Encode(q)
}

// read returns the action, if the answer is one.
func (p *peer) read(options int) int {
	var a answer
	switch {
	case p.err != nil:
	case !p.lines.Scan():
		p.err = p.lines.Err()
		if p.err == nil {
			p.err = io.EOF
		}
	case json.Unmarshal(p.lines.Bytes(), &a) != nil || (a.Action == nil) == (a.Reset == nil):
		p.err = fmt.Errorf(`it wrote %.80q; write only lines such as {"action": 0} to standard output, `+
			`and all else to standard error`, p.lines.Text())
	case a.Reset != nil:
		p.reset = a.Reset
	case *a.Action < 0 || *a.Action >= options:
		p.err = fmt.Errorf("it chose action %d among %d options; count from 0, and begin each run with a reset",
			*a.Action, options)
	default:
		return *a.Action
	}
	return 0
}
