package secret

import (
	"strings"
	"testing"
)

func TestBlankLeavesAllButTheCredential(t *testing.T) {
	for path, want := range map[string]string{
		"/film/720p/1.m4s":                             "/film/720p/1.m4s",
		"/a/QualityLevels(9)/Fragments(video=0)":       "/a/QualityLevels(9)/Fragments(video=0)",
		"/exp=1~acl=%2F*~HMAC=0a1b/film/1.ts":          "/(token)/film/1.ts",
		"/v/bcdn_token%3Dabc/1.ts":                     "/v/(token)/1.ts",
		"/eyJhbGciOiJIUzI1NiJ9.e30.c2ln/film/main.mpd": "/(token)/film/main.mpd",
		"/token/0123456789/1.ts":                       "/token/(token)/1.ts",
	} {
		if got := Blank(path); got != want {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}

func TestTokensInATextAreToldFromAttributes(t *testing.T) {
	for text, want := range map[string]bool{
		"1.ts?v=2": false, `#EXT-X-KEY:METHOD=AES-128,URI="k"`: false, `<S key="1"/>`: false,
		"1.ts?v=2&Signature=a": true, `media="1.m4s?a=1&amp;hdnts=x"`: true, "1.ts?who=me": true,
	} {
		if got := InText([]byte(text), []string{"who"}); got != want {
			t.Errorf("%s: %v", text, got)
		}
	}
}

func FuzzBlank(f *testing.F) {
	f.Add("/a/token=b/c?d=e")
	f.Fuzz(func(t *testing.T, url string) {
		InText([]byte(url), nil)
		if _, query, _ := strings.Cut(BlankURL(url), "?"); query != "" {
			t.Errorf("%q is left of the query", query)
		}
	})
}
