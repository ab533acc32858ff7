// Package throughput estimates how fast a segment would have reached a viewer
// on the path it did not take: from the origin when it came from the cache, and
// the reverse.
package throughput

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/lightgbm"
	"github.com/nearhit/nearhit/internal/base/textfile"
)

// The names of the two model files in a folder of regressors.
const (
	MissGivenHitFile = "miss_given_hit.txt"
	HitGivenMissFile = "hit_given_miss.txt"
)

// maxLogRatio keeps a foreign or badly fitted model from producing absurd rates.
const maxLogRatio = 6

// A Download is one segment's delivery as the edge measured it.
type Download struct {
	SizeBytes        int64
	Seconds          float64 // from the request to the last byte acknowledged
	RoundTripSec     float64
	ConcurrentMisses int // other misses in flight when it was requested
}

// Mbps returns the observed throughput.
func (d Download) Mbps() float64 { return float64(d.SizeBytes) * 8 / 1e6 / d.Seconds }

// FeatureNames returns the regressors' inputs, in the order of [Download.Features].
func FeatureNames() []string {
	return []string{"size_bytes", "download_s", "round_trip_s", "concurrent_misses", "observed_mbps"}
}

// Features returns the regressors' inputs.
func (d Download) Features() []float64 {
	return []float64{float64(d.SizeBytes), d.Seconds, d.RoundTripSec, float64(d.ConcurrentMisses), d.Mbps()}
}

// Regressors are two LightGBM models. Each predicts ln(other ÷ observed)
// throughput, which keeps the error relative at any rate. They are safe for
// concurrent use. A nil *Regressors answers with the observed throughput.
type Regressors struct {
	missGivenHit, hitGivenMiss *lightgbm.Regressor
}

// Load reads the two model files in dir.
func Load(dir string) (*Regressors, error) {
	r, err := LoadFS(os.DirFS(dir))
	if err != nil {
		return nil, fmt.Errorf("throughput models in %s: %w", dir, err)
	}
	return r, nil
}

// LoadFS reads the two model files at the root of fsys.
func LoadFS(fsys fs.FS) (*Regressors, error) {
	missGivenHit, err := loadModel(fsys, MissGivenHitFile)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", MissGivenHitFile, err)
	}
	hitGivenMiss, err := loadModel(fsys, HitGivenMissFile)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", HitGivenMissFile, err)
	}
	return &Regressors{missGivenHit, hitGivenMiss}, nil
}

func loadModel(fsys fs.FS, name string) (*lightgbm.Regressor, error) {
	f, err := fsys.Open(name)
	if err != nil {
		return nil, fmt.Errorf("%w; make it with `nearhit-train throughput`", err)
	}
	defer f.Close()
	text, err := textfile.Read(f, lightgbm.MaxFileBytes)
	if err != nil {
		return nil, err
	}
	return parseModel(string(text))
}

// Parse takes the text of the two model files.
func Parse(missGivenHit, hitGivenMiss string) (*Regressors, error) {
	miss, missErr := parseModel(missGivenHit)
	hit, hitErr := parseModel(hitGivenMiss)
	if err := errors.Join(missErr, hitErr); err != nil {
		return nil, err
	}
	return &Regressors{miss, hit}, nil
}

func parseModel(text string) (*lightgbm.Regressor, error) {
	model, err := lightgbm.Parse(text)
	if err != nil {
		return nil, err
	}
	got, want := model.FeatureNames, FeatureNames()
	unnamed := len(got) == len(want) && got[0] == "Column_0"
	if !unnamed && !slices.EqualFunc(got, want, strings.EqualFold) {
		return nil, fmt.Errorf("the model takes the features %.200q; train it on %q, in that order", got, want)
	}
	return model, nil
}

// MissMbps estimates the throughput that a hit would have had as a miss.
func (r *Regressors) MissMbps(hit Download) float64 {
	if r == nil {
		return hit.Mbps()
	}
	return estimate(r.missGivenHit, hit)
}

// HitMbps estimates the throughput that a miss would have had as a hit.
func (r *Regressors) HitMbps(miss Download) float64 {
	if r == nil {
		return miss.Mbps()
	}
	return estimate(r.hitGivenMiss, miss)
}

func estimate(model *lightgbm.Regressor, d Download) float64 {
	logRatio := model.Predict(d.Features())
	if math.IsNaN(logRatio) {
		return d.Mbps()
	}
	return d.Mbps() * math.Exp(min(max(logRatio, -maxLogRatio), maxLogRatio))
}
