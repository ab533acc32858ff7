package main

import (
	"reflect"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
)

func TestFlagDefaultsAreTheLibrarys(t *testing.T) {
	var flags serveFlags
	if _, err := kong.Must(&flags, cli.Variables()).Parse([]string{"--origin", "http://127.0.0.1:1"}); err != nil {
		t.Fatal(err)
	}
	got, err := flags.config()
	want := edge.DefaultConfig()
	want.Origins, want.Logger = got.Origins, got.Logger
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v, %v; want\n%+v", got, err, want)
	}
}

func TestSystemdsFolderIsOnlyADefault(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", "/var/lib/nearhit")
	for want, args := range map[string][]string{"/var/lib/nearhit": nil, "/srv/cache": {"--data", "/srv/cache"}} {
		var flags serveFlags
		if _, err := kong.Must(&flags, cli.Variables()).Parse(append(args, "--origin", "http://127.0.0.1:1")); err != nil || flags.Data != want {
			t.Errorf("got %q, %v; want %q", flags.Data, err, want)
		}
	}
}
