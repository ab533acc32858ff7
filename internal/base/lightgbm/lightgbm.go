// Package lightgbm loads LightGBM text models of versions 2 to 4 into leaves.
package lightgbm

import (
	"bufio"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dmitryikh/leaves"
)

// MaxFileBytes is the largest model that is read.
const MaxFileBytes = 64 << 20

// A Regressor is a single-output model. It is safe for concurrent use.
type Regressor struct {
	// FeatureNames are as the file gives them; LightGBM's default is Column_0 and so on.
	FeatureNames []string
	ensemble     *leaves.Ensemble
}

// Predict returns the model's prediction. features must hold a value, or NaN,
// for each of FeatureNames.
func (r *Regressor) Predict(features []float64) float64 {
	return r.ensemble.PredictSingle(features, 0)
}

// Parse reads a regression model from text with LF line ends.
func Parse(text string) (model *Regressor, err error) {
	blocks := strings.Split(strings.TrimSpace(text), "\nTree=")
	header := fields(blocks[0])
	if !slices.Contains([]string{"v2", "v3", "v4"}, header["version"]) {
		return nil, fmt.Errorf(
			"not a LightGBM text model of version v2, v3 or v4 (version %.20q); write it with Booster.save_model",
			header["version"])
	}
	objective, err := leavesObjective(header)
	if err != nil {
		return nil, err
	}
	names := strings.Fields(header["feature_names"])
	trees := blocks[1:]
	if len(trees) == 0 {
		return nil, errors.New("the model has no trees")
	}
	sizes, ok := header["tree_sizes"]
	if ok && (len(strings.Fields(sizes)) != len(trees) || !strings.Contains(text, "\nend of trees")) {
		return nil, errors.New("the model file is cut short; copy it again")
	}

	// leaves knows no v4 header, and trusts its input: give it a checked, minimal copy.
	var clean strings.Builder
	fmt.Fprintf(&clean, "tree\nversion=v3\nnum_class=1\nnum_tree_per_iteration=1\nmax_feature_idx=%d\nobjective=%s\n",
		len(names)-1, objective)
	if _, ok := header["average_output"]; ok {
		if objective != "regression" {
			return nil, fmt.Errorf("a random forest with objective %s is not supported; train with boosting=gbdt",
				objective)
		}
		clean.WriteString("average_output\n")
	}
	fmt.Fprintf(&clean, "tree_sizes=%s\n\n", strings.TrimSpace(strings.Repeat("0 ", len(trees))))
	for i, block := range trees {
		block, _, _ = strings.Cut(block, "\nend of trees")
		tree := fields(block)
		if tree["is_linear"] == "1" {
			return nil, errors.New("linear trees are not supported; train without linear_tree=true")
		}
		if err := checkTree(tree, len(names)); err != nil {
			return nil, fmt.Errorf("tree %d is damaged: %w", i, err)
		}
		for key, value := range tree {
			if value != "" {
				fmt.Fprintf(&clean, "%s=%s\n", key, value)
			}
		}
		clean.WriteString("\n")
	}
	defer func() {
		if fault := recover(); fault != nil {
			model, err = nil, fmt.Errorf("the model is damaged: %v", fault)
		}
	}()
	ensemble, err := leaves.LGEnsembleFromReader(bufio.NewReader(strings.NewReader(clean.String())), true)
	if err != nil {
		return nil, fmt.Errorf("the model is damaged: %w", err)
	}
	return &Regressor{FeatureNames: names, ensemble: ensemble}, nil
}

// leavesObjective maps an objective to the one that leaves transforms alike.
func leavesObjective(header map[string]string) (string, error) {
	name, options, _ := strings.Cut(header["objective"], " ")
	switch {
	case strings.Contains(options, "sqrt"):
		return "", errors.New("reg_sqrt models are not supported; train without reg_sqrt")
	case slices.Contains([]string{"poisson", "gamma", "tweedie"}, name):
		return name, nil
	case strings.HasPrefix(name, "regression"), slices.Contains([]string{"huber", "fair", "quantile", "mape"}, name):
		return "regression", nil
	default:
		return "", fmt.Errorf("objective %.30q is not a regression; train with objective=regression", name)
	}
}

func fields(block string) map[string]string {
	found := map[string]string{}
	for line := range strings.Lines(block) {
		if key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key != "" {
			found[key] = strings.Join(strings.Fields(value), " ")
		}
	}
	return found
}

// checkTree makes sure that a walk ends at a leaf and reads only known features.
func checkTree(tree map[string]string, featureCount int) error {
	leafCount, err := strconv.Atoi(tree["num_leaves"])
	if err != nil || leafCount < 1 || len(strings.Fields(tree["leaf_value"])) != leafCount {
		return errors.New("num_leaves and leaf_value disagree")
	}
	var children []int
	for _, key := range []string{"split_feature", "left_child", "right_child"} {
		values := strings.Fields(tree[key])
		if len(values) != leafCount-1 {
			return fmt.Errorf("%s has %d values for %d leaves", key, len(values), leafCount)
		}
		for node, value := range values {
			n, err := strconv.Atoi(value)
			valid := n >= 0 && n < featureCount
			if key != "split_feature" {
				valid = (n < 0 && ^n < leafCount) || (n > node && n < leafCount-1)
				children = append(children, n)
			}
			if err != nil || !valid {
				return fmt.Errorf("%s holds %.20q", key, value)
			}
		}
	}
	slices.Sort(children)
	if len(slices.Compact(children)) != 2*(leafCount-1) {
		return errors.New("two nodes share a child")
	}
	return nil
}
