package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/nearhit/nearhit/internal/cli"
)

var update = flag.Bool("update", false, "write docs/settings.md anew")

const referenceHead = "# Settings\n\n" +
	"<!-- Made from the flags' declarations by `make docs`. Do not edit. -->\n\n" +
	"These are all the settings of `nearhit serve`. Each can be given as a flag (`--cache-size 100GB`), as a\n" +
	"variable (`NEARHIT_CACHE_SIZE=100GB`), or as a line of the file that `--config` names\n" +
	"(`cache-size = \"100GB\"`). A flag wins over a variable, and a variable over the file.\n\n" +
	"A [reload](operating.md#reloading) applies a changed setting, unless the table says that it needs a restart.\n"

// shownDefaults stand in for those that depend on the machine.
var shownDefaults = map[string]string{"data": "nearhit-data", "memory-size": "256MB"}

func referenceRow(f *kong.Flag) string {
	name := "`--" + f.Name + "`"
	if f.Tag.Negatable != "" {
		name += ", `--no-" + f.Name + "`"
	}
	value, isShown := shownDefaults[f.Name]
	if !isShown {
		value = f.Default
	}
	if value != "" {
		value = "`" + value + "`"
	}
	help := strings.NewReplacer("|", `\|`, "*", `\*`).Replace(f.Help)
	if f.Tag.Has("restart") || strings.HasPrefix(f.Name, "series") || strings.HasPrefix(f.Name, "fleet") {
		help += " It needs a restart."
	}
	return fmt.Sprintf("| %s | %s | %s |\n", name, value, help)
}

func TestTheReferenceHasEverySettingAsItIsDeclared(t *testing.T) {
	var groups []string
	rows := map[string]string{}
	for _, f := range kong.Must(&serveFlags{}, cli.Settings()...).Model.Flags {
		if f.Group == nil {
			continue
		}
		if !slices.Contains(groups, f.Group.Title) {
			groups = append(groups, f.Group.Title)
		}
		rows[f.Group.Title] += referenceRow(f)
	}
	var want strings.Builder
	want.WriteString(referenceHead)
	for _, group := range groups {
		fmt.Fprintf(&want, "\n## %s\n\n| Setting | Default | Meaning |\n|---|---|---|\n%s", group, rows[group])
	}
	const path = "../../docs/settings.md"
	if *update {
		if err := os.WriteFile(path, []byte(want.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); string(got) != want.String() {
		t.Errorf("docs/settings.md is out of date; run `make docs` (%v)", err)
	}
}
