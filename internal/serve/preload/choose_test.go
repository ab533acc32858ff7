package preload

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

func TestLanguagesMatchInAnyOfTheirCodes(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"eng", "en"}:      true,
		{"en-GB", " ENG"}:  true,
		{"ger", "deu"}:     true,
		{"fre", "fr"}:      true,
		{"", "de"}:         true,
		{"und", "de"}:      true,
		{"de", "All"}:      true,
		{"en-GB", "en-US"}: false,
		{"de", "en"}:       false,
		{"", "none"}:       false,
	} {
		if speaks(&manifest.Rendition{Language: pair[0]}, pair[1:]) != want {
			t.Errorf("a track in %q, and %q wanted: got %v", pair[0], pair[1], !want)
		}
	}
}

func TestRungsAreChosenForEachCodec(t *testing.T) {
	rung := func(id, codec string, height int, kbps float64) manifest.Rendition {
		return manifest.Rendition{
			PlaylistURL: id,
			Video:       true,
			Height:      height,
			Kbps:        kbps,
			Class:       manifest.Class{Codecs: codec},
		}
	}
	set := []manifest.Rendition{
		rung("c", "avc", 1080, 4000), rung("a", "avc", 360, 500), rung("b", "avc", 720, 1500),
		rung("x", "hevc", 720, 900), rung("y", "hevc", 2160, 9000),
	}
	for words, want := range map[string]string{
		"all":            "abcxy",
		"720p":           "bx",
		"240p":           "ax",
		"highest,lowest": "acxy",
		"1499 kbit/s":    "ax",
		"1500KBPS,1080p": "bcx",
	} {
		choices, err := parseRungs(strings.Split(words, ","))
		chosen := map[string]bool{}
		if err != nil || chooseVideo(set, choices, chosen) != nil {
			t.Fatalf("%s: %v", words, err)
		}
		maps.DeleteFunc(chosen, func(_ string, is bool) bool { return !is })
		if got := strings.Join(slices.Sorted(maps.Keys(chosen)), ""); got != want {
			t.Errorf("%s: got %s, want %s", words, got, want)
		}
	}
}

func FuzzRungs(f *testing.F) {
	f.Add("720p,400k,lowest")
	f.Fuzz(func(t *testing.T, text string) {
		choices, _ := parseRungs(strings.Split(text, ","))
		for _, c := range choices {
			if !(c.height >= 0 && c.kbps >= 0) {
				t.Errorf("got %+v", c)
			}
		}
	})
}
