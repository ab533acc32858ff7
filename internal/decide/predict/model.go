package predict

import (
	"bytes"
	"errors"
	"slices"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/internal/base/lightgbm"
)

// A Model scores each rung's row. It is safe for concurrent use.
type Model func(rows [][]float64) []float64

// Parse reads trees in LightGBM's text format, or a network in the format of a policy model.
func Parse(text []byte) (Model, error) {
	var model Model
	var names []string
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		network, err := a3c.Read(bytes.NewReader(text))
		if err != nil {
			return nil, err
		}
		model = OfNetwork(network)
		if len(network.StateFeatures) == StateFeatures {
			names = slices.Concat(network.StateFeatures, network.OptionFeatures)
		}
	} else {
		trees, err := lightgbm.Parse(string(text))
		if err != nil {
			return nil, err
		}
		model, names = OfTrees(trees.Predict), trees.FeatureNames
	}
	if !slices.Equal(names, FeatureNames()) {
		return nil, errors.New(
			"it reads other features than a bitrate predictor does; make one with `nearhit-train bitrate`")
	}
	return model, nil
}

// OfTrees returns the model that scores each row by itself.
func OfTrees(score func(row []float64) float64) Model {
	return func(rows [][]float64) []float64 {
		scores := make([]float64, len(rows))
		for i, row := range rows {
			scores[i] = score(row)
		}
		return scores
	}
}

// NetworkInputs splits rows into what they share and what they do not.
func NetworkInputs(rows [][]float64) (state, options []float32) {
	for _, value := range rows[0][:StateFeatures] {
		state = append(state, float32(value))
	}
	for _, row := range rows {
		for _, value := range row[StateFeatures:] {
			options = append(options, float32(value))
		}
	}
	return state, options
}

// OfNetwork returns the model of a network's actor.
func OfNetwork(network *a3c.Model) Model {
	return func(rows [][]float64) []float64 {
		state, options := NetworkInputs(rows)
		scores := make([]float64, len(rows))
		network.Probabilities(state, options, scores)
		return scores
	}
}

// Best returns the rung with the highest score.
func (m Model) Best(rows [][]float64) int {
	scores := m(rows)
	return max(0, slices.Index(scores, slices.Max(scores)))
}
