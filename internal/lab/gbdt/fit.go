// Package gbdt fits gradient-boosted regression trees the way LightGBM does,
// growing leaf by leaf on histograms, and writes them in LightGBM's text format.
package gbdt

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
)

const maxBins = 255

// Params are the boosting settings.
type Params struct {
	Trees        int
	Leaves       int
	MinLeafRows  int
	LearningRate float64
	OnTree       func() // called after each tree, if set
}

// A Model is a sum of trees.
type Model struct {
	featureNames []string
	ranges       [][2]float64
	trees        []tree
}

// A tree numbers its nodes as LightGBM does: a negative child c is leaf ^c.
type tree struct {
	nodes      []node
	leafValues []float64
	leafRows   []int
}

type node struct {
	feature     int
	threshold   float64
	gain        float64
	left, right int
	rows        int
}

// Fit minimises squared error. Every value must be finite.
func Fit(featureNames []string, rows [][]float64, targets []float64, p Params) (*Model, error) {
	m, g, err := prepare(featureNames, rows, targets, p)
	if err != nil {
		return nil, err
	}
	mean := 0.0
	for _, target := range targets {
		mean += target / float64(len(rows))
	}
	for i, target := range targets {
		g.residuals[i] = target - mean
	}
	all := make([]int32, len(rows))
	for range p.Trees {
		for i := range all {
			all[i] = int32(i)
		}
		m.add(g.grow(all), p)
	}
	// LightGBM has no intercept: the first tree carries it.
	for i := range m.trees[0].leafValues {
		m.trees[0].leafValues[i] += mean
	}
	return m, nil
}

func (m *Model) add(t tree, p Params) {
	m.trees = append(m.trees, t)
	if p.OnTree != nil {
		p.OnTree()
	}
}

// prepare checks the rows and sorts their values into bins.
func prepare(featureNames []string, rows [][]float64, targets []float64, p Params) (*Model, *grower, error) {
	if len(rows) == 0 || len(rows) != len(targets) {
		return nil, nil, errors.New("there are no rows to fit")
	}
	if p.Trees < 1 || p.Leaves < 2 || !(p.LearningRate > 0) {
		return nil, nil, errors.New("boosting needs at least one tree, two leaves and a positive learning rate")
	}
	for i, row := range rows {
		if len(row) != len(featureNames) || slices.ContainsFunc(row, notFinite) || notFinite(targets[i]) {
			return nil, nil, fmt.Errorf("row %d needs %d finite features and a finite target", i+1, len(featureNames))
		}
	}
	m := &Model{featureNames: featureNames}
	g := &grower{params: p, residuals: make([]float64, len(rows))}
	for feature := range featureNames {
		column := make([]float64, len(rows))
		for i, row := range rows {
			column[i] = row[feature]
		}
		bounds := binBounds(column)
		bins := make([]uint8, len(rows))
		for i, v := range column {
			bins[i] = uint8(sort.SearchFloat64s(bounds, v))
		}
		g.bounds, g.bins = append(g.bounds, bounds), append(g.bins, bins)
		m.ranges = append(m.ranges, [2]float64{slices.Min(column), slices.Max(column)})
	}
	return m, g, nil
}

func notFinite(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) }

// binBounds returns inclusive upper bounds at the quantiles; the last bin is open.
func binBounds(column []float64) []float64 {
	sorted := slices.Sorted(slices.Values(column))
	if distinct := slices.Compact(slices.Clone(sorted)); len(distinct) <= maxBins {
		sorted = distinct
	}
	var bounds []float64
	for bin := 1; bin < maxBins; bin++ {
		i := max(0, bin*len(sorted)/maxBins-1)
		next := sort.Search(len(sorted), func(j int) bool { return sorted[j] > sorted[i] })
		if next < len(sorted) {
			bounds = append(bounds, sorted[i]/2+sorted[next]/2)
		}
	}
	return slices.Compact(bounds)
}

// Predict returns the model's value for one row.
func (m *Model) Predict(row []float64) float64 {
	sum := 0.0
	for _, t := range m.trees {
		at := 0
		if len(t.nodes) == 0 {
			at = ^0
		}
		for at >= 0 {
			if n := t.nodes[at]; row[n.feature] <= n.threshold {
				at = n.left
			} else {
				at = n.right
			}
		}
		sum += t.leafValues[^at]
	}
	return sum
}

// Importance returns each feature's share of the gain of all splits.
func (m *Model) Importance() []float64 {
	shares := make([]float64, len(m.featureNames))
	total := math.SmallestNonzeroFloat64
	for _, t := range m.trees {
		for _, n := range t.nodes {
			shares[n.feature], total = shares[n.feature]+n.gain, total+n.gain
		}
	}
	for i := range shares {
		shares[i] /= total
	}
	return shares
}
