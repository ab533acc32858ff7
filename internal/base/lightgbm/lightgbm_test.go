package lightgbm_test

import (
	"encoding/json"
	"math"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/base/lightgbm"
	"github.com/nearhit/nearhit/internal/lab/gbdt"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func published(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, "lightgbm-models", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func wantPredictions(t *testing.T, text string, rows [][]float64, want []float64) {
	t.Helper()
	model, err := lightgbm.Parse(text)
	if err != nil || len(rows) == 0 || len(rows) != len(want) {
		t.Fatal(err, len(rows), len(want))
	}
	for i, row := range rows {
		if got := model.Predict(row); !(math.Abs(got-want[i]) <= 1e-9) {
			t.Fatalf("row %d: got %.17g, want %.17g", i, got, want[i])
		}
	}
}

func TestVersion4ModelsGiveLightGBMsPredictions(t *testing.T) {
	missing := 0
	for _, name := range []string{"regression", "regression_missing", "small_tree"} {
		var c struct {
			Data [][]*float64
			Raw  []float64
		}
		for _, file := range []string{"/input.json", "/expected.json"} {
			if err := json.Unmarshal([]byte(published(t, "boosters-v4/"+name+file)), &c); err != nil {
				t.Fatal(err)
			}
		}
		rows := make([][]float64, len(c.Data))
		for i, row := range c.Data {
			for _, value := range row {
				if value == nil {
					value, missing = new(math.NaN()), missing+1
				}
				rows[i] = append(rows[i], *value)
			}
		}
		wantPredictions(t, published(t, "boosters-v4/"+name+"/model.txt"), rows, c.Raw)
	}
	if missing == 0 {
		t.Error("no missing value was tried")
	}
	var c struct {
		Inputs      [][]float64
		Predictions []float64
	}
	_ = json.Unmarshal([]byte(published(t, "go-lgbm-v4/regression.json")), &c)
	wantPredictions(t, published(t, "go-lgbm-v4/regression.txt"), c.Inputs, c.Predictions)
}

func numbers(text string) (values []float64) {
	for word := range strings.FieldsSeq(text) {
		value, _ := strconv.ParseFloat(word, 64)
		values = append(values, value)
	}
	return values
}

func TestVersion3ModelsWithCategoriesGiveLightGBMsPredictions(t *testing.T) {
	for _, name := range []string{"gamma_AvgClaimAmount", "poisson_Frequency", "tweedie_PurePremium"} {
		name = "leaves/genlin_fmtp_" + name
		var rows [][]float64
		for line := range strings.Lines(published(t, name+"_features.tsv")) {
			rows = append(rows, numbers(line))
		}
		wantPredictions(t, published(t, name+".model"), rows, numbers(published(t, name+"_true_predictions.txt")))
	}
}

// The published version 2 models are classifiers. Their trees are read as a regression, whose output is the logit.
func TestVersion2TreesLoad(t *testing.T) {
	var rows [][]float64
	for line := range strings.Lines(published(t, "leaves/breast_cancer_test.tsv")) {
		rows = append(rows, numbers(line))
	}
	model, err := lightgbm.Parse(strings.Replace(published(t, "leaves/lg_dart_breast_cancer.model"), "objective=binary",
		"objective=regression", 1))
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range numbers(published(t, "leaves/lg_dart_breast_cancer_true_predictions.txt")) {
		if got := 1 / (1 + math.Exp(-model.Predict(rows[i]))); math.Abs(got-want) > 1e-9 {
			t.Fatalf("row %d: got %g, want %g", i, got, want)
		}
	}
}

func TestOtherModelsAreRefusedByName(t *testing.T) {
	whole := published(t, "go-lgbm-v4/regression.txt")
	for text, want := range map[string]string{
		published(t, "boosters-v4/linear_tree/model.txt"): "linear trees",
		published(t, "go-lgbm-v4/multiclass.txt"):         "not a regression",
		whole[:len(whole)/2]:                              "cut short",
		"{}":                                              "not a LightGBM text model",
	} {
		if _, err := lightgbm.Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func fitted(tb testing.TB) (model *gbdt.Model, rows [][]float64, targets []float64) {
	tb.Helper()
	for i := range 400 {
		x, y := float64(i%20), float64(i/20)
		rows, targets = append(rows, []float64{x, y}), append(targets, math.Sin(x/3)*y/10)
	}
	model, err := gbdt.Fit([]string{"x", "y"}, rows, targets, gbdt.Params{
		Trees:        40,
		Leaves:       12,
		MinLeafRows:  2,
		LearningRate: 0.3,
	})
	if err != nil {
		tb.Fatal(err)
	}
	return model, rows, targets
}

func TestOurTreesFitAndRunTheSameInLeaves(t *testing.T) {
	model, rows, targets := fitted(t)
	own := make([]float64, len(rows))
	for i, row := range rows {
		own[i] = model.Predict(row)
		if math.Abs(own[i]-targets[i]) > 0.2 {
			t.Fatalf("%v: fitted %g to %g", row, own[i], targets[i])
		}
	}
	wantPredictions(t, model.Text(), rows, own)
}

func FuzzParse(f *testing.F) {
	model, _ := gbdt.Fit([]string{"x"}, [][]float64{{1}, {2}, {3}}, []float64{1, 5, 9}, gbdt.Params{
		Trees:        2,
		Leaves:       3,
		LearningRate: 1,
	})
	f.Add(model.Text(), 2.5)
	f.Add(
		strings.NewReplacer("decision_type=2 2", "decision_type=1 2\ncat_boundaries=0 1\ncat_threshold=6", "num_cat=0",
			"num_cat=1", "threshold=1.5", "threshold=0").Replace(model.Text()), 1.0)
	f.Add("version=v2\nobjective=regression\nfeature_names=0\nTree=0\nnum_leaves=3\nnum_cat=0\nsplit_feature=0 0\n"+
		"threshold=2 0\ndecision_type=0 0\nleft_child=01 -2\nright_child=1 -3\nleaf_value=1 5 0", 1.0)
	f.Fuzz(func(_ *testing.T, text string, value float64) {
		if model, err := lightgbm.Parse(text); err == nil {
			row := make([]float64, len(model.FeatureNames))
			for i := range row {
				row[i] = value
			}
			model.Predict(row) // must neither panic nor loop
		}
	})
}
