package traces

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// VideoSizes are the segment sizes of one real encoding.
type VideoSizes struct {
	SegmentSec   float64
	BitratesKbps []float64 // rising
	SizesBytes   [][]int64 // by segment, then by rung
}

// LoadSizes reads a Sabre movie file (JSON, sizes in bits), or a Pensieve
// folder of video_size_N files (bytes, one file a rung). The folder states no
// duration or bitrates: its segments are taken to last 4 s, as Pensieve's do,
// and each rung's bitrate is its mean.
func LoadSizes(path string) (*VideoSizes, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read video sizes: %w", err)
	}
	load := loadSabreSizes
	if info.IsDir() {
		load = loadPensieveSizes
	}
	sizes, err := load(path)
	if err == nil {
		err = sizes.validate()
	}
	if err != nil {
		return nil, fmt.Errorf("video sizes %s: %w", path, err)
	}
	return sizes, nil
}

func (v *VideoSizes) validate() error {
	if v.SegmentSec <= 0 || len(v.BitratesKbps) == 0 || len(v.SizesBytes) == 0 {
		return errors.New("want segment_duration_ms, bitrates_kbps and segment_sizes_bits")
	}
	if v.BitratesKbps[0] <= 0 || !slices.IsSorted(v.BitratesKbps) {
		return errors.New("bitrates must be positive and rising")
	}
	for i, sizes := range v.SizesBytes {
		if len(sizes) != len(v.BitratesKbps) || slices.Min(sizes) <= 0 {
			return fmt.Errorf("segment %d needs a positive size for each of the %d rungs", i+1, len(v.BitratesKbps))
		}
	}
	return nil
}

func loadSabreSizes(path string) (*VideoSizes, error) {
	text, err := textfile.ReadFile(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	var movie struct {
		SegmentMS    float64     `json:"segment_duration_ms"`
		BitratesKbps []float64   `json:"bitrates_kbps"`
		SizesBits    [][]float64 `json:"segment_sizes_bits"`
	}
	if err := json.Unmarshal(text, &movie); err != nil {
		return nil, err
	}
	v := &VideoSizes{SegmentSec: movie.SegmentMS / 1e3, BitratesKbps: movie.BitratesKbps}
	for _, segment := range movie.SizesBits {
		sizes := make([]int64, len(segment))
		for rung, bits := range segment {
			sizes[rung] = int64(bits / 8)
		}
		v.SizesBytes = append(v.SizesBytes, sizes)
	}
	return v, nil
}

func loadPensieveSizes(dir string) (*VideoSizes, error) {
	type rung struct {
		kbps       float64
		sizesBytes []float64
	}
	v := &VideoSizes{SegmentSec: 4}
	var rungs []rung
	for {
		name := fmt.Sprintf("video_size_%d", len(rungs))
		text, err := textfile.ReadFile(filepath.Join(dir, name), maxFileBytes)
		if errors.Is(err, os.ErrNotExist) && len(rungs) > 0 {
			break
		}
		if err != nil {
			return nil, err
		}
		var r rung
		t, err := splitTable(string(text))
		if err == nil {
			r.sizesBytes, err = t.numbers(0, "size", false)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if len(rungs) > 0 && len(r.sizesBytes) != len(rungs[0].sizesBytes) {
			return nil, fmt.Errorf("%s lists %d segments, video_size_0 lists %d", name, len(r.sizesBytes), len(rungs[0].sizesBytes))
		}
		for _, size := range r.sizesBytes {
			r.kbps += size * 8 / 1e3 / v.SegmentSec / float64(len(r.sizesBytes))
		}
		rungs = append(rungs, r)
	}
	slices.SortFunc(rungs, func(a, b rung) int { return cmp.Compare(a.kbps, b.kbps) })
	v.SizesBytes = make([][]int64, len(rungs[0].sizesBytes))
	for _, r := range rungs {
		v.BitratesKbps = append(v.BitratesKbps, r.kbps)
		for i, size := range r.sizesBytes {
			v.SizesBytes[i] = append(v.SizesBytes[i], int64(size))
		}
	}
	return v, nil
}
