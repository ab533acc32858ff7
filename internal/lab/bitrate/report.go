package bitrate

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/decide/predict"
)

// Report compares models with "same as last" on some examples, and gives the confusion matrix of the first.
func Report(title string, examples []Example, models ...Fitted) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s, %d requests:\n  %-16s %9s %12s\n", title, len(examples), "", "accuracy", "on switches")
	for _, f := range append(slices.Clip(models), Fitted{Name: "same as last"}) {
		s := Measure(f.Model, examples)
		fmt.Fprintf(&b, "  %-16s %8.1f%% %11.1f%%\n", f.Name, 100*s.Accuracy, 100*s.OnSwitches)
	}
	fmt.Fprintf(&b, "  %s: a row for each rung requested, from the lowest, and a column for each rung predicted\n",
		models[0].Name)
	for _, row := range Measure(models[0].Model, examples).Confusion {
		fmt.Fprintf(&b, "  %s\n", strings.Trim(fmt.Sprintf("%6d", row), "[]"))
	}
	return b.String()
}

// ImportanceReport lists the twelve features with the largest share of the gain.
func (f *Fitted) ImportanceReport() string {
	names := predict.FeatureNames()
	share := func(name string) float64 { return f.Importance[slices.Index(names, name)] }
	text := fmt.Sprintf("Feature importance in the %s:\n", f.Name)
	for _, name := range slices.SortedFunc(slices.Values(names), func(a, b string) int {
		return cmp.Compare(share(b), share(a))
	})[:12] {
		text += fmt.Sprintf("  %-20s %5.1f%%\n", name, 100*share(name))
	}
	return text
}
