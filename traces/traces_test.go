package traces_test

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/test/testenv"
	"github.com/nearhit/nearhit/traces"
)

func Example() {
	trace, err := traces.Read(strings.NewReader("time_s,rate_kbps\n0,0\n2,1000\n4,3000\n"), traces.Options{})
	if err != nil {
		panic(err)
	}
	fmt.Printf("%g Mbit/s on average; 5 Mbit take %g s\n", trace.MeanMbps(), trace.TransferSec(0, 5))
	// Output: 2 Mbit/s on average; 5 Mbit take 3 s
}

// Each file is 1.5 Mbit/s for a second, and then 3 Mbit/s for two.
func TestEveryFormatReadsAlike(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(
		"time_s\trate_mbps\r\n0\t9\r\n1\t1.5\r\n3\t3\r\n")
	var packets strings.Builder
	for i := range 625 {
		fmt.Fprintln(&packets, max((i+1)*8*min(1, 125/(i+1)), min(1, (i+1)/126)*(500+(i+1)*4)))
	}
	for name, text := range map[string]string{
		"hsdpa":          "1 900 NOFIX NOFIX 187500 1000\n2 100 59.1 10.2 750000 2000\n",
		"two columns":    "0 9\n1 1.5\n3 3",
		"decimal commas": "\ufeffTIME (MS);RATE (MBPS)\r0;9\r1000;1,5\r3000;3\r",
		"bytes": "# a comment\nnote,timestamp,speed kB/s\n\"a,b\",2026-01-01 00:00:00,1\n" +
			"c,2026-01-01 00:00:01,187.5\nd,2026-01-01 00:00:03,375\n",
		"utf-16": utf16,
		"ucc": "Timestamp,RSRP,DL_bitrate,UL_bitrate\n2020.01.16_07.26.43,-90,0,1\n" +
			"2020.01.16_07.26.44,-91,1500,1\n2020.01.16_07.26.46,-,3000,1\n",
		"sabre":    `[{"duration_ms":1000,"bandwidth_kbps":1500},{"duration_ms":2000,"bandwidth_kbps":3000}]`,
		"mahimahi": packets.String(),
	} {
		trace, err := traces.Read(strings.NewReader(text), traces.Options{})
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if first, _ := trace.At(0.5); math.Abs(trace.Seconds()-3)+math.Abs(trace.MeanMbps()-2.5)+
			math.Abs(first-1.5) > 1e-6 {
			t.Errorf("%s: read as %v", name, trace.Samples())
		}
	}
}

func TestDoubtIsRefusedWithTheFix(t *testing.T) {
	for text, want := range map[string]string{
		"time,rate\n0,1\n1,2\n":                  "--rate-unit",
		"0 9000\n1 8000\n":                       "--rate-unit",
		"0 1\n1000 2\n2000 2\n":                  "--time-unit",
		"0 1\n2 1\n1 1\n":                        "line 3: time runs backwards",
		"time_s,rate_mbps\n#REF!,1\n1,2\n2,2\n":  "line 2",
		"time_s;rate_kbps\n0,5;1.234\n1;2.345\n": "thousands or decimals",
		"0 1\n1 -1\n":                            "line 2",
		"0 1\n1 1\n2 1 7\n":                      "line 3 has 3 columns",
		"time_s;rate_kbps\n0;1,234\n1;2,345\n":   "thousands or decimals",
		"PK\x03\x04\x00\x00\x00\x01":             "not text",
	} {
		_, err := traces.Read(strings.NewReader(text), traces.Options{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestPublishedSetsLoadWhole(t *testing.T) {
	for folder, want := range map[string]int{"train": 648, "test": 232, "formats": 37} {
		all, err := traces.Load(testenv.Data(t, "traces", folder), traces.Options{
			Skipped: func(path string) { t.Errorf("skipped %s", path) },
		})
		if err != nil || len(all) != want {
			t.Errorf("%s: %d traces, %v", folder, len(all), err)
		}
	}
	for name, rungs := range map[string]int{"bbb.json": 10, "envivio": 6} {
		sizes, err := traces.LoadSizes(testenv.Data(t, "video-sizes", name))
		if err != nil || len(sizes.BitratesKbps) != rungs {
			t.Fatal(name, sizes, err)
		}
		sum := 0.0
		for _, segment := range sizes.SizesBytes {
			sum += float64(segment[0]) * 8 / 1e3 / sizes.SegmentSec
		}
		if ratio := sum / float64(len(sizes.SizesBytes)) / sizes.BitratesKbps[0]; math.Abs(ratio-1) > 0.1 {
			t.Errorf("%s: sizes are %g times the bitrate", name, ratio)
		}
	}
}

func TestTransfersAddUpAndCSVReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		trace := traces.Generate(rapid.Uint64().Draw(t, "seed"), 1)[0]
		startSec := rapid.Float64Range(0, 2000).Draw(t, "start")
		a := rapid.Float64Range(0.01, 3000).Draw(t, "a")
		b := rapid.Float64Range(0.01, 50).Draw(t, "b")
		firstSec := trace.TransferSec(startSec, a)
		whole, parts := trace.TransferSec(startSec, a+b), firstSec+trace.TransferSec(startSec+firstSec, b)
		if math.Abs(whole-parts) > 1e-6 {
			t.Fatalf("%g s at once, %g s in two parts", whole, parts)
		}
		again, err := traces.Read(bytes.NewReader(trace.CSV()), traces.Options{})
		if err != nil || math.Abs(again.MeanMbps()-trace.MeanMbps()) > 1e-5 {
			t.Fatal(err)
		}
	})
}
