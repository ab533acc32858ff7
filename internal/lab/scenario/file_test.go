package scenario

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/traces"
)

func TestWholeNumbersMayHaveAPoint(t *testing.T) {
	s, err := parse([]byte(`{"format_version": 1.0, "Videos": 3.0, "viewers": 2e1, "zipf": 0.5, "cache_size": 1e9}`),
		"f.json")
	if err != nil || s.Videos != 3 || s.Viewers != 20 || s.Zipf != 0.5 || s.CacheBytes != 1e9 {
		t.Errorf("%+v, %v", s, err)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		`{"videos": 3.5}`:              "videos has a value of the wrong kind (number 3.5); write a whole number",
		`{"players": "bola"}`:          "write a list",
		`{"videos": 3, "VIDEOS": 4}`:   "set twice",
		`{"viewers": null}`:            "null",
		`{"ladder_kbps": [100, null]}`: "null",
		`{"video": 3}`:                 `no setting "video"`,
		"{\n\"videos\": 3,\n}":         "line 3",
		`null`:                         "JSON object",
	} {
		if _, err := parse([]byte(text), "f.json"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzTidy(f *testing.F) {
	f.Add(`{"videos": 3.0, "players": ["bola"]}`)
	f.Fuzz(func(t *testing.T, text string) {
		once, err := tidy([]byte(text))
		if err != nil {
			return
		}
		if twice, err := tidy(once); string(twice) != string(once) {
			t.Errorf("%s became %s, %v", once, twice, err)
		}
	})
}

func TestAScenarioSetsItsOwnScore(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"size/640x480_fps30_420_1050k": "500000\n",
		"size/320x240_fps30_420_235k":  "100000\r\n",
		"size/.DS_Store":               "x",
		"size/x_4300k":                 "2000000",
		"vmaf/640x480_fps30_420_1050k": "70.5\n",
		"vmaf/320x240_fps30_420_235k":  "\ufeff20\n",
		"vmaf/x_4300k":                 "90",
		"short/a_1k":                   "1\n2\n",
	} {
		_ = os.MkdirAll(filepath.Join(dir, filepath.Dir(name)), 0o700)
		_ = os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)
	}
	link, _ := traces.New([]traces.Sample{{Seconds: 9, Mbps: 9}})
	// The lowest rung, and then the highest after a stall of one second. NaN is for a refusal.
	for settings, wantQoE := range map[string]float64{
		`"quality": "log"`:        -2.14,
		`"quality": "Linear"`:     4.3 - 2*4.065,
		`"quality_table": "vmaf"`: 90 - 70 - 70,
		`"quality_table": "vmaf", "switch_weight": 0, "stall_weight": 5`: 85,
		`"quality_table": "short"`:                                       math.NaN(),
		`"quality": "vmaf"`:                                              math.NaN(),
		`"stall_weight": -1`:                                             math.NaN(),
	} {
		_ = os.WriteFile(dir+"/s.json", []byte(`{"size_table": "size", "start_buffer_s": 0, `+settings+"}"), 0o600)
		s, err := Load(dir + "/s.json")
		if (err != nil) != math.IsNaN(wantQoE) {
			t.Errorf("%s: %v", settings, err)
		} else if err == nil {
			s = s.Trimmed([]int{0, 2})
			p := s.Draw(Links{{link}}, 1).Viewer(0).NextSession(0).Player
			p.Arrived(0, 0, 1, player.Timing{}, 0)
			if got := p.Arrived(1, 1, 1, player.Timing{}, 5).QoE; math.Abs(got-wantQoE) > 1e-9 {
				t.Errorf("%s: got %g, want %g", settings, got, wantQoE)
			}
		}
	}
}
