package splice_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/splice"
)

func words(values ...uint32) (data []byte) {
	for _, v := range values {
		data = binary.BigEndian.AppendUint32(data, v)
	}
	return data
}

func box(kind string, parts ...[]byte) []byte {
	payload := slices.Concat(parts...)
	return slices.Concat(words(uint32(8+len(payload))), []byte(kind), payload)
}

// initOf describes the synthetic video as that track, with that clock and edit. extra goes into its sample description.
func initOf(kind string, track, timescale, skipTicks uint32, extra ...[]byte) []byte {
	plain := synth.Init()
	at := bytes.Index(plain, []byte("avcC")) - 4
	entry := box(kind, make([]byte, 78), plain[at:][:binary.BigEndian.Uint32(plain[at:])], slices.Concat(extra...))
	return box("moov", box("mvex", box("trex", words(0, track, 1, 0, 0, 0))), box("trak",
		box("tkhd", words(0, 0, 0, track), make([]byte, 68)),
		box("edts", box("elst", words(0, 1, 0, skipTicks, 1<<16))),
		box("mdia", box("mdhd", words(0, 0, 0, timescale)), box("hdlr", words(0, 0), []byte("vide")),
			box("minf", box("stbl", box("stsd", words(0, 1), entry))))))
}

func sealedInit(scheme string, keyID, iv byte) []byte {
	defaults := slices.Concat(words(1<<24, 0x00190100), bytes.Repeat([]byte{keyID}, 16), []byte{16},
		bytes.Repeat([]byte{iv}, 16))
	return initOf("encv", 1, 1000, 0, box("sinf", box("frma", []byte("avc1")), box("schm", words(0), []byte(scheme)),
		box("schi", box("tenc", defaults))))
}

// sealedSegment has one key frame of 32 bytes, of which 16 are clear.
func sealedSegment(extra []byte) []byte {
	moof := func(sizeBytes uint32) []byte {
		return box("moof", box("traf", box("tfhd", words(0x20000, 1)), box("tfdt", words(0, 0)),
			box("trun", words(0x201, 1, sizeBytes+8, 32)), extra,
			box("saiz", words(0, 8<<24), []byte{1}), box("saio", words(0, 1, sizeBytes-8)),
			box("senc", words(2, 1, 1<<16|16, 16))))
	}
	return slices.Concat(moof(uint32(len(moof(0)))), box("mdat", words(28, 0x65<<24), make([]byte, 24)))
}

func parsed(t *testing.T, data []byte) *splice.Init {
	t.Helper()
	init, err := splice.ParseInit(data)
	if err != nil {
		t.Fatal(err)
	}
	return init
}

func TestSubstituteMovesToThePlayersTrackAndClock(t *testing.T) {
	own, player := parsed(t, initOf("avc1", 1, 1000, 80)), parsed(t, initOf("avc1", 7, 90000, 0))
	shape, err := splice.Inspect(bytes.NewReader(segment(3)), own.Behind(player), true)
	var parts fmp4.Parts
	if err != nil || own.Conflict(player) != "" || parts.Unmarshal(edited(t, segment(3), shape.Plan)) != nil {
		t.Fatal(err, own.Conflict(player))
	}
	track, s := parts[0].Tracks[0], parts[0].Tracks[0].Samples[0]
	if track.ID != 7 || track.BaseTime != 6*90000 || s.Duration != 2*90000 || s.PTSOffset != -7200 ||
		shape.StartSec != 5.92 {
		t.Errorf("track %d at %d, with %d ticks shifted by %d; shown at %g s",
			track.ID, track.BaseTime, s.Duration, s.PTSOffset, shape.StartSec)
	}
}

func TestWhatEncryptionRulesOut(t *testing.T) {
	own := parsed(t, sealedInit("cbcs", 1, 1))
	for want, other := range map[string][]byte{
		"":                              sealedInit("cbcs", 1, 2),
		"different keys":                sealedInit("cbcs", 2, 1),
		"different kinds of encryption": sealedInit("cenc", 1, 1),
	} {
		if got := own.Conflict(parsed(t, other)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if own.Conflict(parsed(t, synth.Init())) == "" {
		t.Error("an encrypted rendition may stand in for a clear one")
	}
	for want, init := range map[string][]byte{
		"no key id":             sealedInit("cbcs", 0, 1),
		"neither cenc nor cbcs": sealedInit("cens", 1, 1),
	} {
		if _, err := splice.ParseInit(init); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := splice.Inspect(bytes.NewReader(sealedSegment(nil)), own, true); err != nil {
		t.Error(err)
	}
	for name, body := range map[string][]byte{
		"another key": sealedSegment(box("sgpd", words(1<<24), []byte("seig"))),
		"no senc":     segment(0),
	} {
		if _, err := splice.Inspect(bytes.NewReader(body), own, true); err == nil {
			t.Errorf("a segment with %s is taken", name)
		}
	}
}

func FuzzAdapting(f *testing.F) {
	f.Add(sealedInit("cbcs", 1, 1), sealedInit("cbcs", 1, 2), sealedSegment(nil))
	f.Add(initOf("avc1", 1, 1000, 80), initOf("avc1", 7, 90000, 0), segment(1))
	for _, init := range [][]byte{
		initOf("av01", 1, 1000, 0, box("av1C", words(0x81000c00), []byte{0x0a, 1, 0})),
		initOf("vp09", 1, 1000, 0, box("vpcC", words(1<<24, 0x8202, 0))),
	} {
		f.Add(init, init, segment(0))
	}
	f.Fuzz(func(t *testing.T, ownBytes, playerBytes, body []byte) {
		own, err1 := splice.ParseInit(ownBytes)
		player, err2 := splice.ParseInit(playerBytes)
		if err1 != nil || err2 != nil || own.Conflict(player) != "" {
			return
		}
		if shape, err := splice.Inspect(bytes.NewReader(body), own.Behind(player), true); err == nil {
			edited(t, body, shape.Plan)
		}
	})
}

func FuzzIndex(f *testing.F) {
	f.Add(box("sidx", words(0, 1, 1000, 0, 0, 2, 500, 2000, 1<<31, 600, 2000, 1<<31)))
	f.Fuzz(func(t *testing.T, data []byte) {
		index, err := splice.ParseIndex(data, 100)
		for i := 0; err == nil && i < len(index.Segments); i++ {
			s := index.Segments[i]
			if s.First < 100 || s.Last < s.First || (i > 0 && s.First != index.Segments[i-1].Last+1) {
				t.Fatalf("%+v", index)
			}
		}
	})
}
