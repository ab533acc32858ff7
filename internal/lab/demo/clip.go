package demo

import (
	"bytes"
	"embed"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/nearhit/nearhit/internal/lab/synth"
)

// `make clip` generates these files, and must agree with the figures below.
//
//go:embed clip
var clipFiles embed.FS

const segmentSec, clipSegments, clipTicksPerSec = 2, 3, 12288

var (
	ladderKbps = []float64{100, 250, 600, 1400}
	heights    = []int{108, 180, 324, 540}
)

// A clip implements synth.Footage by playing a few seconds again and again.
type clip struct{}

func (clip) Attributes(rung int) string {
	return fmt.Sprintf(`codecs="avc1.4d401f" width="%d" height="%d"`, heights[rung]*16/9, heights[rung])
}

func (clip) Init(rung int) []byte {
	data, _ := clipFiles.ReadFile(fmt.Sprintf("clip/%d-init.mp4", rung)) // a test reads them all
	return data
}

func (clip) Segment(l synth.Label) []byte {
	data, _ := clipFiles.ReadFile(fmt.Sprintf("clip/%d-%d.m4s", l.Rung, l.Segment%clipSegments+1))
	const nameBytes, versionBytes = 4, 4
	// The index before the fragment would state the old time.
	data = slices.Concat(l.Box(), data[bytes.Index(data, []byte("moof"))-4:])
	binary.BigEndian.PutUint64(data[bytes.Index(data, []byte("tfdt"))+nameBytes+versionBytes:],
		uint64(l.Segment*segmentSec*clipTicksPerSec))
	return data
}
