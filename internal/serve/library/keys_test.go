package library

import (
	"testing"

	"github.com/nearhit/nearhit/internal/cache/origin"
)

func TestKeyLeavesOutTokensAndCredentialsPutThemBack(t *testing.T) {
	routes, err := origin.ParseRoutes([]string{"http://first,http://second"})
	if err != nil {
		t.Fatal(err)
	}
	origins, _ := origin.NewClient(routes, origin.Options{})
	l := NewKeys(origins, []string{"token"}, nil)
	if got := l.Of("http://second/a.ts?token=1&v=2&CMCD=x"); got != "http://first/a.ts?v=2" {
		t.Errorf("the key is %s", got)
	}
	viewer := l.CredentialsOf("http://first/a.ts?v=2&token=mine", nil)
	for key, address := range map[string]string{
		"http://first/b.ts":     "http://first/b.ts?token=mine",
		"http://first/b.ts?v=3": "http://first/b.ts?v=3&token=mine",
	} {
		if r := viewer.Request(key); r.Address != address || r.URL != key {
			t.Errorf("%s is asked for as %s, and stored as %s", key, r.Address, r.URL)
		}
	}
}
