package cli_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/cli"
)

func TestAssumedUnitIsShownAndDoubted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "link.txt")
	if err := os.WriteFile(path, []byte("0 900\n1 600\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	notes := func(flags cli.UnitFlags) string {
		var said strings.Builder
		if _, err := flags.LoadFor(cli.Console{Err: &said}, path); err != nil {
			t.Fatal(err)
		}
		return said.String()
	}
	for _, want := range []string{"rates in Mbit/s", "mean of 600 Mbit/s", "warning: the ladder"} {
		if got := notes(cli.UnitFlags{}); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got := notes(cli.UnitFlags{RateUnit: "kbps", TimeUnit: "s"}); got != "read 1 trace with a mean of 0.6 Mbit/s\n" {
		t.Errorf("got %q", got)
	}
}
