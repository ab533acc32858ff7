package traces

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A rungFile has one figure for each segment of a rung.
type rungFile struct {
	kbps, mean float64 // kbps is 0 unless its name says
	values     []float64
}

var rungName = regexp.MustCompile(`(?i)^(?:video_size_\d+|(?:[^.].*\D)?(\d+)k(?:\.txt|\.csv)?)$`)

// loadRungs returns a folder's rungs in rising order.
func loadRungs(dir string) ([]rungFile, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var rungs []rungFile
	for _, entry := range entries {
		name := rungName.FindStringSubmatch(entry.Name())
		if name == nil {
			continue
		}
		text, err := textfile.ReadFile(filepath.Join(dir, name[0]), maxFileBytes)
		if err != nil {
			return nil, err
		}
		var r rungFile
		t, err := splitTable(string(text))
		if err == nil {
			r.values, err = t.numbers(0, "value", false)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name[0], err)
		}
		if len(r.values) == 0 || (len(rungs) > 0 && len(r.values) != len(rungs[0].values)) {
			return nil, fmt.Errorf("%s lists %d segments; all files must list the same ones", name[0], len(r.values))
		}
		r.kbps, _ = strconv.ParseFloat(name[1], 64)
		for _, value := range r.values {
			r.mean += value / float64(len(r.values))
		}
		rungs = append(rungs, r)
	}
	if len(rungs) == 0 {
		return nil, errors.New("want one file for each rung, named like video_size_0 or 640x480_1050k")
	}
	slices.SortFunc(rungs, func(a, b rungFile) int {
		return cmp.Or(cmp.Compare(a.kbps, b.kbps), cmp.Compare(a.mean, b.mean))
	})
	return rungs, nil
}

// LoadQualities reads VMAF or the like from a folder with one file for each rung, whose name ends in its bitrate, as in
// 640x480_1050k. The result is by segment, and then by rung.
func LoadQualities(dir string) ([][]float64, error) {
	rungs, err := loadRungs(dir)
	if err != nil {
		return nil, fmt.Errorf("quality table %s: %w", dir, err)
	}
	table := make([][]float64, len(rungs[0].values))
	for _, r := range rungs {
		for i, value := range r.values {
			table[i] = append(table[i], value)
		}
	}
	return table, nil
}
