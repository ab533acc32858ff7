// Package models holds the default models, which `make models` trains, and loads others in their place.
package models

import (
	"embed"
	"fmt"
	"io/fs"
	"sync"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/lightgbm"
	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/throughput"
)

//go:embed default/*.json default/*.txt
var files embed.FS

// Builtin may stand for the path of a policy.
const Builtin = "builtin"

// Policy loads the model file at path, or the default if path is empty.
func Policy(path string) (*agent.Learned, error) {
	if path == "" || path == Builtin {
		return defaultPolicy()
	}
	return loadPolicy(path)
}

// The built-in policy and regressors never change, so all edges of a process share one copy.
var (
	defaultPolicy     = sync.OnceValues(func() (*agent.Learned, error) { return loadPolicy(Builtin) })
	defaultRegressors = sync.OnceValues(loadDefaultRegressors)
)

func loadPolicy(path string) (*agent.Learned, error) {
	model, err := Network(path)
	if err != nil {
		return nil, err
	}
	return agent.NewLearned(model)
}

// Network loads a policy's weights.
func Network(path string) (*a3c.Model, error) {
	if path != Builtin {
		return a3c.Load(path)
	}
	f, err := files.Open("default/policy.json")
	if err != nil {
		return nil, fmt.Errorf("this build has no default policy: %w", err)
	}
	defer f.Close()
	return a3c.Read(f)
}

func loadDefaultRegressors() (*throughput.Regressors, error) {
	defaults, err := fs.Sub(files, "default")
	if err != nil {
		return nil, err
	}
	return throughput.LoadFS(defaults)
}

// Predictor loads the bitrate predictor at path, or the default if path is empty.
func Predictor(path string) (predict.Model, error) {
	text, err := files.ReadFile("default/bitrate.txt")
	if path != "" {
		text, err = textfile.ReadFile(path, lightgbm.MaxFileBytes)
	}
	var model predict.Model
	if err == nil {
		model, err = predict.Parse(text)
	}
	if err != nil {
		return nil, fmt.Errorf("bitrate predictor %s: %w", path, err)
	}
	return model, nil
}

// Series loads the series model at path, or the default if path is empty.
func Series(path string) (*series.Learner, error) {
	const maxBytes = 4 << 20
	text, err := files.ReadFile("default/series.json")
	if path != "" {
		text, err = textfile.ReadFile(path, maxBytes)
	}
	var learner *series.Learner
	if err == nil {
		learner, err = series.ParseLearner(text)
	}
	if err != nil {
		return nil, fmt.Errorf("series model %s: %w", path, err)
	}
	return learner, nil
}

// Regressors loads the throughput models in dir, or the defaults if dir is
// empty. For "none" it returns nil, which takes both paths to be equally fast.
func Regressors(dir string) (*throughput.Regressors, error) {
	switch dir {
	case "none":
		return nil, nil
	case "":
		return defaultRegressors()
	}
	return throughput.Load(dir)
}
