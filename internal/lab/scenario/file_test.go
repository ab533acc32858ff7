package scenario

import (
	"strings"
	"testing"
)

func TestWholeNumbersMayHaveAPoint(t *testing.T) {
	s, err := parse([]byte(`{"format_version": 1.0, "Videos": 3.0, "viewers": 2e1, "zipf": 0.5, "cache_size": 1e9}`), "f.json")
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
