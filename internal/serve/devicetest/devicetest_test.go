package devicetest

import (
	"regexp"
	"testing"

	"github.com/BurntSushi/toml"
	"pgregory.net/rapid"
)

func TestSettingMatchesItsAgentInAnyVersionAndNothingElse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.String().Draw(t, "name")
		var file map[string]string
		if _, err := toml.Decode(Setting([]string{"first", name + " App/1.2"}), &file); err != nil {
			t.Fatal(err)
		}
		pattern := regexp.MustCompile("(?s)" + file["tried-agent"])
		if !pattern.MatchString(name+" App/30.1.7") || !pattern.MatchString("first") ||
			pattern.MatchString(name+" App/1.2 TV") {
			t.Fatal(pattern)
		}
	})
}

func TestEveryAnswerCanBeMade(t *testing.T) {
	for asked := range rungs {
		for number := range script {
			edited, err := segment(asked, number, true)
			if plain, _ := segment(asked, number, false); err != nil || len(edited) <= len(plain) {
				t.Errorf("segment %d behind rung %d: %v", number, asked, err)
			}
		}
	}
}
