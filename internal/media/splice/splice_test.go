package splice_test

import (
	"bytes"
	"runtime"
	"slices"
	"testing"
	"weak"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mpegts/codecs"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/splice"
)

func segment(number int) []byte {
	return (&synth.Catalogue{LadderKbps: []float64{1}, SegmentSec: 2}).Segment(synth.Label{Segment: number})
}

func edited(t *testing.T, body []byte, plan *splice.Plan) (out []byte) {
	t.Helper()
	at := int64(0)
	for _, e := range plan.Edits {
		if e.Offset < at || e.Remove < 0 || e.Offset+e.Remove > int64(len(body)) {
			t.Fatalf("an edit at %d of %d bytes follows one that ended at %d, in %d bytes",
				e.Offset, e.Remove, at, len(body))
		}
		out, at = append(append(out, body[at:e.Offset]...), e.Insert...), e.Offset+e.Remove
	}
	out = append(out, body[at:]...)
	if int64(len(out)-len(body)) != plan.GrowthBytes {
		t.Fatalf("it grew by %d bytes, not %d", len(out)-len(body), plan.GrowthBytes)
	}
	return out
}

func TestKeyFramesGetTheirParameterSets(t *testing.T) {
	init, _ := splice.ParseInit(synth.Init())
	body := slices.Concat(segment(3), segment(4))
	for whole, wantUnits := range map[bool][]int{false: {3, 1}, true: {3, 3}} {
		shape, err := splice.Inspect(bytes.NewReader(body), init, whole)
		if err != nil || shape.StartSec != 6 {
			t.Fatal(shape, err)
		}
		var parts fmp4.Parts
		if err := parts.Unmarshal(edited(t, body, shape.Plan)); err != nil {
			t.Fatal(err)
		}
		for i, want := range wantUnits {
			var units h264.AVCC
			if err := units.Unmarshal(parts[i].Tracks[0].Samples[0].Payload); err != nil || len(units) != want {
				t.Errorf("whole %t: fragment %d begins with %d units (%v), want %d", whole, i, len(units), err, want)
			}
		}
	}
}

func TestPlanDoesNotHoldItsSegmentInMemory(t *testing.T) {
	init, _ := splice.ParseInit(synth.Init())
	source := bytes.NewReader(segment(0))
	held := weak.Make(source)
	shape, _ := splice.Inspect(source, init, true)
	runtime.GC()
	if held.Value() != nil || len(shape.Plan.Edits) == 0 {
		t.Error("the segment is still reachable")
	}
}

func FuzzMP4(f *testing.F) {
	f.Add(synth.Init(), segment(0), false)
	sidx := slices.Concat([]byte("\x00\x00\x00\x2csidx\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x03\xe8"),
		make([]byte, 8), []byte{0, 0, 0, 1, 0, 0, 1, 0xf4, 0, 0, 0, 1, 0x90, 0, 0, 0})
	f.Add(synth.Init(), slices.Concat(sidx, segment(0), segment(1)), true)
	f.Fuzz(func(t *testing.T, initBytes, body []byte, whole bool) {
		init, err := splice.ParseInit(initBytes)
		if err != nil {
			return
		}
		if conflict := init.Conflict(init); conflict != "" {
			t.Errorf("it conflicts with itself: %s", conflict)
		}
		if shape, err := splice.Inspect(bytes.NewReader(body), init, whole); err == nil {
			edited(t, body, shape.Plan)
		}
	})
}

func FuzzTransportStream(f *testing.F) {
	var stream bytes.Buffer
	track := &mpegts.Track{Codec: &codecs.H264{}}
	w := &mpegts.Writer{W: &stream, Tracks: []*mpegts.Track{track}}
	if w.Initialize() != nil ||
		w.WriteH264(track, 90000, 90000, [][]byte{{0x67, 0x42, 0xc0, 0x0c}, {0x68, 1}, {0x65, 1}}) != nil {
		f.Fatal("no seed")
	}
	f.Add(stream.Bytes())
	f.Fuzz(func(t *testing.T, body []byte) {
		transport, err := splice.ReadTS(bytes.NewReader(body), true)
		if err == nil && (transport.StartSec < 0 || transport.Conflict(transport) != "") {
			t.Errorf("%+v", transport)
		}
	})
}
