package a3c_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/a3c"
)

func Example() {
	model := a3c.New([]string{"one", "buffer"}, []string{"bitrate"}, 1)
	state, options := []float32{1, 0.5}, []float32{-1, 0, 1} // three options
	probabilities := make([]float64, 3)
	model.Probabilities(state, options, probabilities)
	fmt.Printf("%.2f\n", probabilities[0]+probabilities[1]+probabilities[2])
	// Output: 1.00
}

func TestFileRoundTripAndRefusals(t *testing.T) {
	model, path := a3c.New([]string{"one"}, []string{"x"}, 1), filepath.Join(t.TempDir(), "m.json")
	if err := model.Save(path); err != nil {
		t.Fatal(err)
	}
	if loaded, err := a3c.Load(path); err != nil || loaded.ID() != model.ID() {
		t.Fatal(err)
	}
	data, _ := os.ReadFile(path)
	for text, want := range map[string]string{
		string(data[:len(data)/2]): "not a usable policy model",
		"{}":                       "its kind",
		strings.Replace(string(data), `"format_version":1`, `"format_version":9`, 1): "upgrade nearhit",
		strings.Replace(string(data), `"hidden1":64`, `"hidden1":63`, 1):             "weights where its shape needs",
	} {
		if _, err := a3c.Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
