package main

import (
	"io"
	"reflect"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli"
)

func TestFlagDefaultsAreTheLibrarys(t *testing.T) {
	var flags serveFlags
	if _, err := kong.Must(&flags).Parse([]string{"--origin", "http://127.0.0.1:1"}); err != nil {
		t.Fatal(err)
	}
	got, _, err := flags.config(cli.Console{Err: io.Discard})
	want := edge.DefaultConfig()
	if want.Origins, want.Logger = got.Origins, got.Logger; err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v, %v; want\n%+v", got, err, want)
	}
}
