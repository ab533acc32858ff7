package a3c

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/textfile"
)

const (
	fileKind     = "nearhit-a3c"
	fileVersion  = 1
	maxFileBytes = 16 << 20
	maxWeight    = 1e4 // far beyond any trained weight, far below float32 overflow
)

type file struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	*Model
}

// Load reads a model file.
func Load(path string) (*Model, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the model: %w; make one with `nearhit-train policy`", err)
	}
	defer f.Close()
	m, err := Read(f)
	if err != nil {
		return nil, fmt.Errorf("model %s: %w", path, err)
	}
	return m, nil
}

// Read reads and checks a model of at most 16 MiB.
func Read(r io.Reader) (*Model, error) {
	text, err := textfile.Read(r, maxFileBytes)
	f := file{Model: &Model{}}
	if err == nil {
		err = json.Unmarshal(text, &f)
	}
	switch {
	case err == nil && f.Kind != fileKind:
		err = fmt.Errorf("its kind is %.40q, not %q", f.Kind, fileKind)
	case f.Version > fileVersion:
		return nil, fmt.Errorf("it has format version %d and this nearhit reads up to %d; upgrade nearhit",
			f.Version, fileVersion)
	case err == nil:
		err = f.Validate()
	}
	if err != nil {
		return nil, fmt.Errorf("not a usable policy model (%w); make one with `nearhit-train policy`", err)
	}
	return f.Model, nil
}

// Validate reports whether the model's shapes agree and its weights are sane.
func (m *Model) Validate() error {
	state, option := len(m.StateFeatures), len(m.OptionFeatures)
	if m.Actor.Inputs != state+option || m.Critic.Inputs != state+2*option ||
		(len(m.Prices) != 0 && len(m.Prices) != option) {
		return errors.New("its networks do not fit its features")
	}
	for _, n := range []*Network{&m.Actor, &m.Critic} {
		if min(state, option, n.Hidden1, n.Hidden2) < 1 || max(state, option, n.Hidden1, n.Hidden2) > maxWidth {
			return fmt.Errorf("layers and feature lists must hold 1 to %d entries", maxWidth)
		}
		if len(n.Weights) != n.weightCount() {
			return fmt.Errorf("a network has %d weights where its shape needs %d", len(n.Weights), n.weightCount())
		}
		for _, w := range slices.Concat(n.Weights, m.Prices, m.Base) {
			if !(math.Abs(float64(w)) <= maxWeight) {
				return fmt.Errorf("it has the weight %g", w)
			}
		}
	}
	return nil
}

// Save writes the model to path atomically.
func (m *Model) Save(path string) error {
	data, err := json.Marshal(file{fileKind, fileVersion, m})
	if err != nil {
		return fmt.Errorf("encode the model: %w", err)
	}
	return atomicfile.Write(path, append(data, '\n'))
}

// ID returns a short hash of the weights.
func (m *Model) ID() string {
	var data []byte
	for _, weights := range [][]float32{m.Actor.Weights, m.Critic.Weights, m.Prices, m.Base} {
		for _, w := range weights {
			data = binary.LittleEndian.AppendUint32(data, math.Float32bits(w))
		}
	}
	sum := sha256.Sum256(append(data, m.Site...))
	return hex.EncodeToString(sum[:6])
}
