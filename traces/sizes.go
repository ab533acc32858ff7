package traces

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// VideoSizes are the segment sizes of one real encoding.
type VideoSizes struct {
	SegmentSec   float64
	BitratesKbps []float64 // rising
	SizesBytes   [][]int64 // by segment, then by rung
}

// LoadSizes reads a Sabre movie file (JSON, sizes in bits), or a folder with one file of bytes for each rung. Those are
// named like Pensieve's video_size_N, and then have their mean bitrate, or end in their bitrate, like Comyco's
// 640x480_1050k. A folder's segments are taken to last 4 s, as in both of those.
func LoadSizes(path string) (*VideoSizes, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read video sizes: %w", err)
	}
	load := loadSabreSizes
	if info.IsDir() {
		load = loadFolderSizes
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

func loadFolderSizes(dir string) (*VideoSizes, error) {
	rungs, err := loadRungs(dir)
	if err != nil {
		return nil, err
	}
	v := &VideoSizes{SegmentSec: 4, SizesBytes: make([][]int64, len(rungs[0].values))}
	for _, r := range rungs {
		v.BitratesKbps = append(v.BitratesKbps, cmp.Or(r.kbps, r.mean*8/1e3/v.SegmentSec))
		for i, size := range r.values {
			v.SizesBytes[i] = append(v.SizesBytes[i], int64(size))
		}
	}
	return v, nil
}
