package main

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
)

func TestFlagDefaultsAreTheLibrarys(t *testing.T) {
	var flags serveFlags
	if _, err := kong.Must(&flags, cli.Settings()...).Parse([]string{"--origin", "http://127.0.0.1:1"}); err != nil {
		t.Fatal(err)
	}
	got, want := flags.Edge, edge.DefaultConfig()
	want.Origins, want.Logger = got.Origins, got.Logger
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v; want\n%+v", got, want)
	}
}

func TestSystemdsFolderIsOnlyADefault(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", "/var/lib/nearhit")
	for want, args := range map[string][]string{"/var/lib/nearhit": nil, "/srv/cache": {"--data", "/srv/cache"}} {
		var flags serveFlags
		_, err := kong.Must(&flags, cli.Settings()...).Parse(append(args, "--origin", "http://127.0.0.1:1"))
		if err != nil || flags.Edge.DataDir != want {
			t.Errorf("got %q, %v; want %q", flags.Edge.DataDir, err, want)
		}
	}
}

func TestFlagsOfOtherTypesReachTheConfig(t *testing.T) {
	t.Setenv("NEARHIT_FLOOR", "false")
	var flags serveFlags
	parser := kong.Must(&flags, append(cli.Settings(), kong.DefaultEnvars("NEARHIT"))...)
	_, err := parser.Parse(strings.Fields("--origin x --no-ceiling --steer --substitute=false --cache-size 2GiB " +
		"--policy Rule --allow 10.0.0.0/8,::ffff:192.0.2.1 --series-opening 1m"))
	if err != nil {
		t.Fatal(err)
	}
	c := flags.Edge
	got := fmt.Sprint(c.Ceiling, c.Floor, c.Steer, c.Substitute, c.CacheBytes, c.AllowedNetworks, c.Series.Opening) +
		c.Policy
	if got != "false false true false 2147483648 [10.0.0.0/8 192.0.2.1/32] 1m0srule" {
		t.Errorf("got %s", got)
	}
}
