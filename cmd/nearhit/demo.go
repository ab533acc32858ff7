package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/demo"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
)

type demoCommand struct {
	Duration  time.Duration `default:"55s" help:"How long the viewers watch. It begins anew when the page is first opened."`
	Page      string        `default:"127.0.0.1:9091" help:"Address of the page with the two players. If it is taken, a free port is used."`
	Dashboard string        `default:"127.0.0.1:9090" help:"Address of the dashboard, likewise."`
	Browser   bool          `default:"true" negatable:"" help:"Open the page, if this runs in a terminal on a desktop."`
	Wait      bool          `help:"Keep the dashboard up afterwards, until Ctrl-C."`
	Seed      uint64        `default:"1" help:"Seed of the traces and the viewers."`
}

func (c *demoCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Duration < time.Second || c.Duration > 24*time.Hour {
		return errors.New("--duration must be from 1s to 24h")
	}
	for ; ; c.Browser = false {
		round, end := context.WithCancelCause(ctx)
		err := c.play(round, console, func() { end(errAgain) })
		end(nil)
		if !errors.Is(context.Cause(round), errAgain) {
			return err
		}
	}
}

var errAgain = errors.New("the page asks to play again")

// play is one round, with new caches. The next has the same addresses.
func (c *demoCommand) play(ctx context.Context, console cli.Console, again func()) error {
	d, err := demo.New(ctx, c.Duration, c.Seed)
	if err != nil {
		return err
	}
	defer d.Close()
	dashboard := adminServer(d.Nearhit.Edge)
	defer dashboard.Close()
	var lookedAt atomic.Int64
	noting := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			lookedAt.Store(time.Now().Unix())
			next.ServeHTTP(w, r)
		})
	}
	dashboard.Handler = noting(dashboard.Handler)
	dashboardURL, err := serveNear(ctx, dashboard, &c.Dashboard)
	if err != nil {
		return err
	}
	page := &http.Server{Handler: noting(d.Page(dashboardURL, again)), ReadHeaderTimeout: 10 * time.Second}
	defer page.Close()
	pageURL, err := serveNear(ctx, page, &c.Page)
	if err != nil {
		return err
	}
	console.Printf("%d simulated viewers watch %d titles for %s behind a backhaul of %g Mbit/s, once through nearhit\n",
		d.World.Viewers, d.World.Videos, c.Duration, d.World.BackhaulMbps)
	console.Printf("and once through a plain cache. Both begin with what one earlier viewer of each title left.\n")
	console.Printf("The sockets are real; the clip and the viewers' links are generated.\n\n")
	console.Printf("Watch both: %s\nDashboard: %s\n\n", pageURL, dashboardURL)
	if c.Browser {
		openInBrowser(pageURL)
	}
	progress := console.Progress("playing", int64(c.Duration.Seconds()))
	result, err := d.Run(ctx, func(left time.Duration) { progress.Set(int64((c.Duration - left).Seconds())) })
	progress.Clear()
	switch {
	case err != nil, errors.Is(context.Cause(ctx), errAgain):
		return err
	case ctx.Err() != nil:
		console.Printf("\nThe demo was stopped early. This is the result so far.\n\n")
		return printDemo(console, result)
	case c.Wait:
		console.Printf("The dashboard stays up until Ctrl-C.\n\n")
	}
	if err := printDemo(console, result); err != nil {
		return err
	}
	if c.Wait {
		<-ctx.Done()
	} else if d.Watched() {
		console.Notef("The page and the dashboard stay up while either is open, or until Ctrl-C.")
		const goneSec = 5
		for time.Now().Unix()-lookedAt.Load() < goneSec && shaper.Sleep(ctx, time.Second) == nil {
			continue
		}
	}
	return nil
}

// serveNear serves on an address or, if that is taken, on a free port, and notes which. It returns the URL.
func serveNear(ctx context.Context, server *http.Server, address *string) (string, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", *address)
	if err != nil {
		if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
			return "", err
		}
	}
	go func() { _ = server.Serve(listener) }()
	*address = listener.Addr().String()
	return "http://" + *address + "/", nil
}

// openInBrowser does nothing where there is no desktop, because a text browser would take the terminal over.
func openInBrowser(url string) {
	program := "open"
	if runtime.GOOS != "darwin" {
		program = "xdg-open"
	}
	if term.IsTerminal(int(os.Stdout.Fd())) &&
		(program == "open" || os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != "") {
		go func() { _ = exec.Command(program, url).Run() }() // the address has been printed
	}
}

func printDemo(console cli.Console, r demo.Result) error {
	table := tabwriter.NewWriter(console.Out, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(table, "\tnearhit\tplain cache")
	row := func(name, format string, of func(scenario.Metrics) float64) {
		_, _ = fmt.Fprintf(table, "%s\t"+format+"\t"+format+"\n", name, of(r.Nearhit), of(r.Plain))
	}
	row("Mean bitrate", "%.0f kbit/s", func(m scenario.Metrics) float64 { return m.BitrateKbps })
	row("Stalled, all viewers together", "%.0f s", demo.StalledSec)
	row("Wait before the video starts", "%.1f s", func(m scenario.Metrics) float64 { return m.StartupSec })
	row("Segments from the cache, as asked for", "%.0f%%", func(m scenario.Metrics) float64 {
		return 100 * m.RealRatio
	})
	row("Segments from the cache, in another rendition", "%.0f%%", func(m scenario.Metrics) float64 {
		return 100 * m.VirtualRatio
	})
	row("Backhaul in use", "%.1f Mbit/s", func(m scenario.Metrics) float64 { return m.BackhaulMbps })
	_, _ = fmt.Fprintf(table, "\n%s\n", r.Verdict)
	return table.Flush()
}
