package main

import (
	"cmp"
	"context"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/sheet"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

type reportCommand struct {
	cli.LogFlags
	Since string `default:"7d" help:"From this time or age on." placeholder:"TIME"`
	Until string `help:"Up to this time or age." placeholder:"TIME"`
	Name  string `help:"What to call the edge. By default, that is where its log was read." env:"-"`
	Out   string `default:"report.html" help:"The page to write." placeholder:"FILE"`
}

func (c *reportCommand) Run(ctx context.Context, console cli.Console) error {
	filter, err := decisions.ParseFilter(url.Values{"since": {c.Since}, "until": {c.Until}}, time.Now())
	if err != nil {
		return err
	}
	source, closeLog, err := c.OpenLog(ctx)
	if err != nil {
		return err
	}
	defer closeLog()
	progress := console.Progress("reading", 100)
	report, err := logged.Report(ctx, source, filter, cmp.Or(c.Name, c.edgeName()), func(share float64) {
		progress.Set(int64(100 * share))
	})
	progress.Clear()
	if err == nil {
		err = report.WriteText(console.Out)
	}
	if err != nil {
		return err
	}
	return writeSheet(console, report, c.Out)
}

func (c *reportCommand) edgeName() string {
	host, _ := os.Hostname()
	switch {
	case c.Fleet != "":
		return "the whole fleet, as read from " + cmp.Or(host, "one of its hosts")
	case c.Admin != "" && !admin.IsLoopback(c.Admin):
		return "the one at " + c.Admin[strings.LastIndex(c.Admin, "@")+1:] // without a password
	}
	return "the one on " + cmp.Or(host, "this machine")
}

func writeSheet(console cli.Console, s *sheet.Sheet, path string) error {
	page, err := s.HTML()
	if err == nil {
		err = atomicfile.Write(path, page)
	}
	if err == nil {
		console.Notef("wrote %s", path)
	}
	return err
}
