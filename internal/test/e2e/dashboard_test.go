package e2e

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestDashboardDuringADemo(t *testing.T) {
	t.Parallel()
	address := startUntil(t, command(t, "nearhit", "demo", "--dashboard", "127.0.0.1:0", "--wait"), `Dashboard: (\S+)`)[1]
	page := open(t, address)
	must(t, page, chromedp.SendKeys(chromedp.CSS("select[name=action]"), "V"))
	edgetest.Eventually(t, "a list of only virtual hits", func() bool {
		return must(t, page, chromedp.Evaluate[bool](`!!document.querySelector("#decisions .chip.virtual") && !document.querySelector("#decisions .chip:not(.virtual)")`))
	})
	must(t, page, chromedp.Evaluate[bool](`document.querySelector("#decisions button").click(), true`))
	must(t, page, chromedp.WaitVisible(chromedp.CSS("dialog[open] .option")))
	shown := must(t, page, chromedp.Text(chromedp.CSS("dialog")))
	d, err := decisions.Find(t.Context(), admin.Client{Address: address}, regexp.MustCompile(`Decision (\d+)`).FindStringSubmatch(shown)[1])
	if err != nil || d == nil || d.Action != "virtual" {
		t.Fatal(d, err)
	}
	contains(t, shown, d.Viewer, d.Model, fmt.Sprintf("asked for %.0f kbit/s", d.RequestedKbps), fmt.Sprintf("chose %.0f kbit/s", d.ServedKbps), fmt.Sprintf("QoE %.2f", d.Outcome.QoE))
	for _, option := range d.Observation.Options {
		contains(t, shown, fmt.Sprintf("take %.2f s", option.DownloadSec), fmt.Sprintf("probability %.1f%%", 100*option.Probability))
	}
	contains(t, must(t, page, chromedp.Text(chromedp.CSS("#titles"))), "takes virtual hits")
}

func TestDashboardShowsMarkupAsText(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror=window.ran=1>`
	dir, catalogue := t.TempDir(), smallTitles()
	_ = os.Mkdir(dir+"/0", 0o700)
	name := strings.ReplaceAll(markup, " ", "|") + ".mpd"
	for file, body := range map[string][]byte{name: catalogue.Manifest(0), "0/0.m4s": catalogue.Segment(synth.Label{})} {
		_ = os.WriteFile(filepath.Join(dir, file), body, 0o600)
	}
	r := edgetest.Start(t, site(dir))
	rawGet(t, r, "/"+name)
	r.Get("/0/0.m4s?CMCD=" + url.QueryEscape(`sid="`+markup+`"`))
	r.Decisions(1, decisions.Filter{})
	page := open(t, r.AdminURL)
	must(t, page, chromedp.WaitVisible(chromedp.CSS("#titles h3")))
	must(t, page, chromedp.Click(chromedp.CSS("#decisions button")))
	must(t, page, chromedp.WaitVisible(chromedp.CSS("dialog[open] p")))
	for _, part := range []chromedp.CSS{"#decisions", "dialog"} {
		contains(t, must(t, page, chromedp.TextContent(part)), markup, name)
	}
	if must(t, page, chromedp.Evaluate[bool](`!!window.ran || document.images.length !== 1`)) {
		t.Error("the markup became part of the page")
	}
}

// rawGet sends a path without escaping it.
func rawGet(t *testing.T, r *edgetest.Rig, path string) {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(r.URL, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n\r\n", path)
	_, _ = io.Copy(io.Discard, conn)
}
