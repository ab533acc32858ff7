package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
)

type tryCommand struct {
	Listen               string `default:"127.0.0.1:9092" env:"-" help:"Address to serve on. Use :9092 for devices on the network."`
	WithoutParameterSets bool   `help:"Send the segments unedited, to see what a failure looks like."`
}

func (c *tryCommand) Run(ctx context.Context, console cli.Console) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
	}
	results := make(chan devicetest.Result)
	card := devicetest.Card{WithoutSets: c.WithoutParameterSets}
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		Handler: devicetest.Standalone(card, func(r devicetest.Result) {
			select {
			case results <- r:
			case <-ctx.Done():
			}
		}),
	}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()
	base := "http://" + listener.Addr().String()
	if address, ok := listener.Addr().(*net.TCPAddr); ok && address.IP.IsUnspecified() {
		base = fmt.Sprint("http://THIS-MACHINE:", address.Port)
	}
	console.Printf(
		"In the device's browser, open %s/\nIn an app or on a TV, play %[1]s%s or %[1]s%[3]s\nStop with Ctrl-C.\n",
		base, devicetest.DASHPath, devicetest.HLSPath)
	for passed := []string{}; ; {
		select {
		case <-ctx.Done():
			return nil
		case r := <-results:
			passed = printTry(console, r, passed)
		}
	}
}

// printTry returns the user agents that have passed so far.
func printTry(console cli.Console, r devicetest.Result, passed []string) []string {
	passed = slices.DeleteFunc(passed, func(userAgent string) bool { return userAgent == r.UserAgent })
	switch name := textfile.Printable(r.UserAgent); r.Verdict {
	case devicetest.Failed:
		console.Printf("\nFail: %s\n  %s\n", name, textfile.Printable(r.Detail))
	case devicetest.Passed:
		passed = append(passed, r.UserAgent)
		console.Printf("\nPass: %s\nIt played %s.\nThis line of the settings file covers all that have passed, "+
			"and any device that sends the same agent:\n  %s\n", name, textfile.Printable(r.Detail),
			devicetest.Setting(passed))
	case devicetest.Played:
		console.Printf("\nFetched to the end: %s\nOnly if its picture stays clean, "+
			"with colour bars and a moving block, use:\n  %s\n", name,
			devicetest.Setting(append(slices.Clone(passed), r.UserAgent)))
	}
	return passed
}
