// Package cli holds what the two commands share: flag parsing with variables
// and a config file, signals, the version and progress bars.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/alecthomas/kong"
	"github.com/willabides/kongplete"

	"github.com/nearhit/nearhit/internal/base/version"
)

// Flags are the flags of every command. A flag on the command line wins over
// its NEARHIT_* variable, which wins over the config file.
type Flags struct {
	Config  string           `help:"Read flags from this TOML file." placeholder:"FILE"`
	Version kong.VersionFlag `help:"Print the version." env:"-"`

	Completion kongplete.InstallCompletions `cmd:"" help:"Print the line that turns on completion in your shell."`
}

// A Console is where a command writes: results to Out, all else to Err.
type Console struct{ Out, Err io.Writer }

// Printf writes a result.
func (c Console) Printf(format string, args ...any) { _, _ = fmt.Fprintf(c.Out, format, args...) }

// Notef writes a line that is no part of the result.
func (c Console) Notef(format string, args ...any) { _, _ = fmt.Fprintf(c.Err, format+"\n", args...) }

// Main runs the command that the arguments name, and exits. The first SIGINT or
// SIGTERM ends the command's context; a second one ends the process.
func Main[Grammar any](name, description string, grammar *Grammar) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	console := Console{os.Stdout, os.Stderr}
	parser := newParser(grammar, kong.Name(name), kong.Description(description),
		kong.Vars{"version": name + " " + version.String()},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}), kong.Help(printHelp),
		kong.BindTo(ctx, (*context.Context)(nil)), kong.Bind(console))
	kongplete.Complete(parser)
	args := os.Args[1:]
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if err != nil {
		console.Notef("%s: %v (see %s --help)", name, err, name)
		os.Exit(2)
	}
	if err := command.Run(); err != nil {
		if errors.Is(err, context.Canceled) {
			console.Notef("%s: interrupted", name)
			os.Exit(130)
		}
		console.Notef("%s: %v", name, err)
		os.Exit(1)
	}
}

func newParser[Grammar any](grammar *Grammar, options ...kong.Option) *kong.Kong {
	return kong.Must(grammar, slices.Concat(options, Settings(), []kong.Option{kong.DefaultEnvars("NEARHIT")})...)
}

// Reread returns what the program's arguments, its variables and its config file say now.
func Reread[Grammar any]() (*Grammar, error) {
	grammar := new(Grammar)
	_, err := newParser(grammar).Parse(os.Args[1:])
	return grammar, err
}

// defaultDataDir follows STATE_DIRECTORY, which systemd sets.
func defaultDataDir() string { return cmp.Or(os.Getenv("STATE_DIRECTORY"), "nearhit-data") }

// printHelp mends how kong shows a number's type, and a separator that is a line break.
func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	for _, flag := range ctx.Flags() {
		if flag.Tag.Sep == '\n' {
			flag.Tag.Sep = ' '
		}
		if flag.FormatPlaceHolder() == "FLOAT-64" {
			flag.PlaceHolder = "N"
		}
	}
	return kong.DefaultHelpPrinter(options, ctx)
}
