package train

import (
	"fmt"
	"sync"

	"gorgonia.org/gorgonia"
	"gorgonia.org/tensor"

	"github.com/nearhit/nearhit/a3c"
)

// A batch holds up to batchSteps decisions with up to batchRows options in all.
const (
	batchSteps = 128
	batchRows  = 352
)

// A sample is one decision with what should be learned from it.
type sample struct {
	Step
	advantage float64
	target    float64 // for the critic
}

// An input is a graph leaf whose values are rewritten for each batch.
type input struct {
	node   *gorgonia.Node
	values []float32
}

// A graph is the A3C loss of one batch, built once and run many times.
//
// The options of all decisions lie in one matrix, a row each. The 0/1 matrix
// mask says which rows belong to which decision, so the softmax of a decision
// spans its available options only and no work is spent on the others.
type graph struct {
	expr    *gorgonia.ExprGraph
	machine gorgonia.VM
	weights []input // the actor's layers, then the critic's

	rows, mask, unused      input // actor
	priced                  input // per row: what the model's prices add to its score
	advantages, entropyCoef input // per row; zero where a term does not apply
	states, targets, used   input // critic

	logProbabilities, values, loss gorgonia.Value
}

// building is held while a graph is made, for Gorgonia then writes to constants that all graphs share.
var building sync.Mutex

func newGraph(m *a3c.Model) (*graph, error) {
	building.Lock()
	defer building.Unlock()
	g := &graph{expr: gorgonia.NewGraph()}
	must := gorgonia.Must

	g.rows = g.input("rows", batchRows, m.Actor.Inputs)
	g.mask = g.input("mask", batchSteps, batchRows)
	g.unused = g.input("unused", batchSteps)
	g.advantages = g.input("advantages", batchRows)
	g.entropyCoef = g.input("entropy", batchRows)
	g.priced = g.input("priced", batchRows)
	scores := must(gorgonia.Add(g.network("actor", &m.Actor, g.rows), g.priced.node))
	bound := gorgonia.NewConstant(float32(a3c.LogitBound))
	logits := must(gorgonia.Mul(must(gorgonia.Tanh(must(gorgonia.Div(scores, bound)))), bound))
	// An unused decision has no rows; adding 1 to its sum keeps the logarithm finite.
	sums := must(gorgonia.Add(must(gorgonia.Mul(g.mask.node, must(gorgonia.Exp(logits)))), g.unused.node))
	logP := must(gorgonia.Sub(logits, must(gorgonia.Mul(must(gorgonia.Log(sums)), g.mask.node))))
	pLogP := must(gorgonia.HadamardProd(must(gorgonia.Exp(logP)), logP))
	actorLoss := must(gorgonia.Sum(must(gorgonia.Sub(
		must(gorgonia.HadamardProd(g.entropyCoef.node, pLogP)),
		must(gorgonia.HadamardProd(g.advantages.node, logP))))))

	g.states = g.input("states", batchSteps, m.Critic.Inputs)
	g.targets = g.input("targets", batchSteps)
	g.used = g.input("used", batchSteps)
	values := g.network("critic", &m.Critic, g.states)
	squares := must(gorgonia.Square(must(gorgonia.Sub(values, g.targets.node))))
	criticLoss := must(gorgonia.Sum(must(gorgonia.HadamardProd(g.used.node, squares))))

	loss := must(gorgonia.Add(actorLoss, criticLoss))
	gorgonia.Read(logP, &g.logProbabilities)
	gorgonia.Read(values, &g.values)
	gorgonia.Read(loss, &g.loss)
	var learnable gorgonia.Nodes
	for _, w := range g.weights {
		learnable = append(learnable, w.node)
	}
	if _, err := gorgonia.Grad(loss, learnable...); err != nil {
		return nil, fmt.Errorf("differentiate the loss: %w", err)
	}
	g.machine = gorgonia.NewTapeMachine(g.expr, gorgonia.BindDualValues(learnable...))
	return g, nil
}

func (g *graph) input(name string, shape ...int) input {
	values := make([]float32, tensor.Shape(shape).TotalSize())
	value := tensor.New(tensor.WithShape(shape...), tensor.WithBacking(values))
	return input{
		node: gorgonia.NewTensor(g.expr, tensor.Float32, len(shape), gorgonia.WithShape(shape...),
			gorgonia.WithName(name), gorgonia.WithValue(value)),
		values: values,
	}
}

func (g *graph) network(name string, n *a3c.Network, in input) *gorgonia.Node {
	must := gorgonia.Must
	w1 := g.input(name+"1", n.Inputs, n.Hidden1)
	w2 := g.input(name+"2", n.Hidden1, n.Hidden2)
	w3 := g.input(name+"3", n.Hidden2)
	g.weights = append(g.weights, w1, w2, w3)
	hidden1 := must(gorgonia.Rectify(must(gorgonia.Mul(in.node, w1.node))))
	hidden2 := must(gorgonia.Rectify(must(gorgonia.Mul(hidden1, w2.node))))
	return must(gorgonia.Mul(hidden2, w3.node))
}

// run takes as many samples as fit a batch, and adds the gradient of their
// summed loss to gradient: the actor's weights first, then the critic's.
func (g *graph) run(m *a3c.Model, samples []sample, entropyWeight float64, gradient []float32) (taken int, err error) {
	actor, critic := m.Actor.Layers(), m.Critic.Layers()
	for i, layer := range append(actor[:], critic[:]...) {
		copy(g.weights[i].values, layer)
	}
	taken = g.fill(m, samples, entropyWeight)
	defer g.machine.Reset()
	if err := g.machine.RunAll(); err != nil {
		return 0, fmt.Errorf("run the training graph: %w", err)
	}
	for _, w := range g.weights {
		value, err := w.node.Grad()
		if err != nil {
			return 0, fmt.Errorf("read a gradient: %w", err)
		}
		layer := floats(value)
		for i, d := range layer {
			gradient[i] += d
		}
		gradient = gradient[len(layer):]
		clear(layer) // Gorgonia adds to it on the next run
	}
	return taken, nil
}

func floats(v gorgonia.Value) []float32 {
	values, _ := v.Data().([]float32)
	return values
}

func (g *graph) fill(m *a3c.Model, samples []sample, entropyWeight float64) (taken int) {
	for _, in := range []input{g.rows, g.priced, g.mask, g.advantages, g.entropyCoef, g.states, g.targets, g.used} {
		clear(in.values)
	}
	for i := range g.unused.values {
		g.unused.values[i] = 1
	}
	width, row := len(m.OptionFeatures), 0
	for i, s := range samples {
		options := len(s.Options) / width
		if i == batchSteps || row+options > batchRows {
			return i
		}
		g.advantages.values[row+s.Action] = float32(s.advantage)
		for option := range options {
			features := g.rows.values[row*m.Actor.Inputs:]
			copy(features[copy(features, s.State):], s.Options[option*width:][:width])
			for j, price := range m.Prices {
				g.priced.values[row] += price * s.Options[option*width+j]
			}
			g.mask.values[i*batchRows+row] = 1
			g.entropyCoef.values[row] = float32(entropyWeight)
			row++
		}
		m.CriticInput(s.State, s.Options, g.states.values[i*m.Critic.Inputs:][:m.Critic.Inputs])
		g.targets.values[i], g.used.values[i], g.unused.values[i] = float32(s.target), 1, 0
	}
	return len(samples)
}
