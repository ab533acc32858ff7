package gbdt

import (
	"fmt"
	"strconv"
	"strings"
)

// Text returns the model in LightGBM's text format, version 3.
func (m *Model) Text() string {
	blocks := make([]string, len(m.trees))
	for i, t := range m.trees {
		blocks[i] = t.text(i)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "tree\nversion=v3\nnum_class=1\nnum_tree_per_iteration=1\nlabel_index=0\nmax_feature_idx=%d\n"+
		"objective=regression\n", len(m.featureNames)-1)
	fmt.Fprintf(&b, "feature_names=%s\n", strings.Join(m.featureNames, " "))
	line(&b, "feature_infos", m.ranges, func(r [2]float64) string {
		return "[" + number(r[0]) + ":" + number(r[1]) + "]"
	})
	line(&b, "tree_sizes", blocks, func(block string) string { return strconv.Itoa(len(block)) })
	return b.String() + "\n" + strings.Join(blocks, "") + "end of trees\n"
}

func (t tree) text(index int) string {
	const numericalDefaultLeft = "2"
	var b strings.Builder
	fmt.Fprintf(&b, "Tree=%d\nnum_leaves=%d\nnum_cat=0\n", index, len(t.leafValues))
	line(&b, "split_feature", t.nodes, func(n node) string { return strconv.Itoa(n.feature) })
	line(&b, "split_gain", t.nodes, func(n node) string { return strconv.FormatFloat(n.gain, 'g', 6, 64) })
	line(&b, "threshold", t.nodes, func(n node) string { return number(n.threshold) })
	line(&b, "decision_type", t.nodes, func(node) string { return numericalDefaultLeft })
	line(&b, "left_child", t.nodes, func(n node) string { return strconv.Itoa(n.left) })
	line(&b, "right_child", t.nodes, func(n node) string { return strconv.Itoa(n.right) })
	line(&b, "leaf_value", t.leafValues, number)
	line(&b, "leaf_count", t.leafRows, strconv.Itoa)
	line(&b, "internal_count", t.nodes, func(n node) string { return strconv.Itoa(n.rows) })
	return b.String() + "shrinkage=1\n\n\n"
}

func line[T any](b *strings.Builder, key string, items []T, format func(T) string) {
	values := make([]string, len(items))
	for i, item := range items {
		values[i] = format(item)
	}
	fmt.Fprintf(b, "%s=%s\n", key, strings.Join(values, " "))
}

func number(v float64) string { return strconv.FormatFloat(v, 'g', -1, 64) }
