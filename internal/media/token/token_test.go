package token

import (
	"strings"
	"testing"
)

func TestSuggestedRulesMakeOneKeyOfTwoViewersURLsAndNoneOfTwoTitles(t *testing.T) {
	for _, pair := range [][2]string{
		{"/film/1.ts?X-Amz-Date=1&X-Amz-Signature=aa&v=2", "/film/1.ts?X-Amz-Date=1&X-Amz-Signature=bb&v=2"},
		{"/film/1.ts?md5=aa&expires=9", "/film/1.ts?md5=bb&expires=9"},
		{"/bcdn_token=aaaa&expires=1&token_path=%2F/film/1.ts", "/bcdn_token=bbbb&expires=2&token_path=%2F/film/1.ts"},
		{
			"/film/1.ts?AWSAccessKeyId=AKIA1&Signature=aa&Expires=1",
			"/film/1.ts?AWSAccessKeyId=AKIA1&Signature=bb&Expires=2",
		},
		{"/film/1.ts?__token__=exp=1~hmac=aa", "/film/1.ts?__token__=exp=2~hmac=bb"},
		{
			"/film/1.ts?sp=r&se=2030-01-01&sv=2022-11-02&sr=c&sig=aa",
			"/film/1.ts?sp=r&se=2030-01-02&sv=2022-11-02&sr=c&sig=bb",
		},
		{
			"/film/media_w123456789_b500000_tkd293emF0b2tlbmVuZHRpbWU9MQ==_1.ts",
			"/film/media_w987654321_b500000_tkd293emF0b2tlbmVuZ_RpbWU9Mg==_1.ts",
		},
		{"/vod/film/media_w1234567890_1.ts", "/vod/film/media_w987654321_1.ts"},
		{"/s/0123456789abcdef0123456789abcdef/film/1.ts", "/s/fedcba9876543210fedcba9876543210/film/1.ts"},
		{"/film/1.ts?hdnts=st=1~exp=2~acl=/*~hmac=aa", "/film/1.ts?hdnts=st=1~exp=3~acl=/*~hmac=bb"},
		{
			"/film/1.ts?Policy=aa&Signature=bb&Key-Pair-Id=K2JCJMDEHXQW5F&a",
			"/film/1.ts?Policy=cc&Signature=dd&Key-Pair-Id=K2JCJMDEHXQW5F&a",
		},
	} {
		a, b := pair[0], pair[1]
		s := Suggest("http://o"+a, "http://o"+b)
		rules, err := New(s.Parameters, s.Paths)
		guess := Suggest("http://o"+a, "http://o"+a)
		if strings.Contains(a, "?") && !strings.Contains(a, "X-Amz") && len(guess.Parameters) < len(s.Parameters) {
			t.Errorf("%s alone gives %v", a, guess.Lines())
		}
		shared, own := rules.Cut("http://o" + a)
		if err != nil || shared != rules.Shared("http://o"+b) ||
			shared == rules.Shared("http://o"+strings.Replace(b, "film", "other", 1)) ||
			len(own.Sign(shared)) != len("http://o"+a) {
			t.Errorf("%s: %v make %s, which is signed as %s: %v", a, s.Lines(), shared, own.Sign(shared), err)
		}
	}
	if s := Suggest("http://o/720p/seg-0000001.ts", "http://o/480p/seg-0000002.ts"); !s.IsZero() {
		t.Errorf("for a rung and a number: %v", s.Lines())
	}
}

func FuzzCut(f *testing.F) {
	f.Add("tok=1/a/b_w12345.ts?sig=1&v=2", "x/y")
	rules, _ := New([]string{"s*"}, []string{`/tok=[^/]*`, `(_w\d+)\.`, `^/[0-9]+/`})
	f.Fuzz(func(t *testing.T, a, b string) {
		if shared := rules.Shared("http://o/" + a); !strings.HasPrefix(shared, "http://o/") {
			t.Errorf("%q has left its host", shared)
		}
		s := Suggest("http://o/"+a, "http://o/"+b)
		if _, err := New(s.Parameters, s.Paths); err != nil {
			t.Errorf("%v: %v", s, err)
		}
	})
}
