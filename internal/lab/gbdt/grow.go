package gbdt

// A grower holds the binned rows and what the trees so far have left unexplained.
type grower struct {
	params      Params
	bounds      [][]float64 // by feature
	bins        [][]uint8   // by feature, then row
	residuals   []float64
	skipFeature func() bool // nil to try all
}

type bucket struct {
	sum  float64
	rows int
}

type histogram [][maxBins]bucket

// A leaf is a set of rows with the best split found for it.
type leaf struct {
	rows         []int32
	histogram    histogram
	parent       int // -1 for the root
	feature, bin int
	gain         float64
}

// grow builds one tree, always splitting the leaf that gains most.
func (g *grower) grow(all []int32) tree {
	var t tree
	leaves := []leaf{g.newLeaf(all, g.histogramOf(all), -1)}
	for len(leaves) < g.params.Leaves {
		best := 0
		for i := range leaves {
			if leaves[i].gain > leaves[best].gain {
				best = i
			}
		}
		l := leaves[best]
		if l.gain <= 1e-12 {
			break
		}
		index := len(t.nodes)
		if l.parent >= 0 {
			if parent := &t.nodes[l.parent]; parent.left == ^best {
				parent.left = index
			} else {
				parent.right = index
			}
		}
		t.nodes = append(t.nodes, node{
			feature: l.feature, threshold: g.bounds[l.feature][l.bin], gain: l.gain,
			left: ^best, right: ^len(leaves), rows: len(l.rows),
		})
		left, right := g.split(l, index)
		leaves = append(leaves, right)
		leaves[best] = left
	}
	for _, l := range leaves {
		value := 0.0
		for _, row := range l.rows {
			value += g.residuals[row]
		}
		value *= g.params.LearningRate / float64(len(l.rows))
		for _, row := range l.rows {
			g.residuals[row] -= value
		}
		t.leafValues = append(t.leafValues, value)
		t.leafRows = append(t.leafRows, len(l.rows))
	}
	return t
}

// split partitions l in place. Only the smaller side is counted; the other is the difference.
func (g *grower) split(l leaf, parent int) (left, right leaf) {
	cut := 0
	for i, row := range l.rows {
		if int(g.bins[l.feature][row]) <= l.bin {
			l.rows[cut], l.rows[i] = row, l.rows[cut]
			cut++
		}
	}
	small, large := l.rows[:cut], l.rows[cut:]
	swapped := len(small) > len(large)
	if swapped {
		small, large = large, small
	}
	counted := g.histogramOf(small)
	for feature := range counted {
		for bin, b := range &counted[feature] {
			l.histogram[feature][bin].sum -= b.sum
			l.histogram[feature][bin].rows -= b.rows
		}
	}
	left, right = g.newLeaf(small, counted, parent), g.newLeaf(large, l.histogram, parent)
	if swapped {
		return right, left
	}
	return left, right
}

func (g *grower) histogramOf(rows []int32) histogram {
	h := make(histogram, len(g.bins))
	for feature, bins := range g.bins {
		for _, row := range rows {
			b := &h[feature][bins[row]]
			b.sum += g.residuals[row]
			b.rows++
		}
	}
	return h
}

func (g *grower) newLeaf(rows []int32, h histogram, parent int) leaf {
	l := leaf{rows: rows, histogram: h, parent: parent}
	total, minRows := 0.0, max(1, g.params.MinLeafRows)
	for _, b := range &h[0] {
		total += b.sum
	}
	for feature := range h {
		if g.skipFeature != nil && g.skipFeature() {
			continue
		}
		var left bucket
		for bin := range g.bounds[feature] {
			left.sum += h[feature][bin].sum
			left.rows += h[feature][bin].rows
			right := bucket{total - left.sum, len(rows) - left.rows}
			if left.rows < minRows || right.rows < minRows {
				continue
			}
			gain := left.score() + right.score() - bucket{total, len(rows)}.score()
			if gain > l.gain {
				l.feature = feature
				l.bin = bin
				l.gain = gain
			}
		}
	}
	return l
}

func (b bucket) score() float64 { return b.sum * b.sum / float64(b.rows) }
