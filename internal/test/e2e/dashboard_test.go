package e2e

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// photograph saves a picture of the page at a width, if SCREENSHOTS names a folder.
func photograph(page context.Context, t *testing.T, name string, widthPx, heightPx int64) {
	t.Helper()
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		must(t, page, chromedp.EmulateViewport(widthPx, heightPx))
		time.Sleep(2500 * time.Millisecond) // the charts are drawn anew
		write(t, filepath.Join(dir, name+".png"), must(t, page, chromedp.CaptureScreenshot()))
	}
}

func awaitText(page context.Context, t *testing.T, selector, part string) {
	t.Helper()
	edgetest.Eventually(t, part+" in "+selector, func() bool {
		return strings.Contains(
			must(t, page, chromedp.Evaluate[string](fmt.Sprintf(`document.querySelector(%q)?.textContent ?? ""`,
				selector))), part)
	})
}

func TestDashboardShowsATrialAndThenThatTheOriginIsDown(t *testing.T) {
	t.Parallel()
	titles := smallTitles()
	r := edgetest.Start(t, titles, edgetest.Closest, func(c *edge.Config) {
		c.Trial = true
		c.TrialPeriod = 2 * time.Second
		c.Guard = false
	})
	page, viewers := open(t, r.AdminURL), &crowd{catalogue: titles, pause: 500 * time.Millisecond}
	viewers.during(t, r.URL, 24, func() {
		viewers.more(t, 200)
		awaitText(page, t, "#groups p", "pairs of periods")
		contains(t, must(t, page, chromedp.Text(chromedp.CSS("main"))), "Nothing is wrong", "With the policy",
			"Control")
		photograph(page, t, "trial", 1280, 1100)
		r.Origin.Kill()
		awaitText(page, t, "#problems", "(5xx)")
		awaitText(page, t, "#problems", r.Origin.URL+"/ failed")
		photograph(page, t, "origin-down", 1280, 1100)
		photograph(page, t, "phone", 390, 1500)
	})
	must(t, page, chromedp.EmulateViewport(390, 800))
	total := 0
	edgetest.Eventually(t, "the tiles, the matrix and the log to agree", func() bool {
		total = len(r.Decisions(1, decisions.Filter{}))
		text := must(t, page, chromedp.Text(chromedp.CSS("main")))
		return strings.Contains(text, fmt.Sprintf("of %d segments", total)) &&
			strings.Contains(text, fmt.Sprintf("kbit/s; %d segments", total))
	})
	edgetest.Eventually(t, "the page to fit a phone", func() bool {
		return must(t, page, chromedp.Evaluate[bool](`document.documentElement.scrollWidth <= innerWidth`))
	})
}

// A demoSide is what the demo's page shows of one cache.
type demoSide struct {
	PlayedSec, OwnKbps, CrowdStalledSec float64
	Frames                              int
	History                             string // the bitrate of each segment, and a "v" if it is drawn as a virtual hit
}

func TestBothDemoPlayersPlayAndNearhitsDoesBetter(t *testing.T) {
	t.Parallel()
	page := open(t, "about:blank") // a browser that starts late would miss the run
	address := startUntil(t,
		command(t, "nearhit", "demo", "--page", "127.0.0.1:0", "--dashboard", "127.0.0.1:0", "--duration", "45s",
			"--wait"), `Watch both: (\S+)`)[1]
	must(t, page, chromedp.Navigate(address))
	awaitText(page, t, "#left", "s left")
	edgetest.Eventually(t, "the last seconds", func() bool {
		return must(t, page, chromedp.Evaluate[bool](`!(parseInt(document.querySelector("#left").textContent) > 8)`))
	})
	photograph(page, t, "demo", 1280, 800)
	awaitText(page, t, "#verdict", "40 simulated viewers got")
	awaitText(page, t, "#verdict", "The player that you watched")
	photograph(page, t, "demo-ended", 390, 1300)
	sides := must(t, page, chromedp.Evaluate[[]demoSide](`[...document.querySelectorAll("section")].map((side) => ({
		PlayedSec: side.querySelector("video").currentTime,
		Frames: side.querySelector("video").getVideoPlaybackQuality().totalVideoFrames,
		History: [...side.querySelectorAll(".history i")]
		.map((bar) => parseInt(bar.title) + (bar.className === "virtual" ? "v " : " ")).join(""),
		OwnKbps: Number(side.querySelector(".own").textContent.match(/\d+/)[0]),
		CrowdStalledSec: Number(side.querySelector(".crowd").textContent.match(/\d+/g)[1])}))`))
	t.Logf("%+v", sides)
	nearhit, plain := sides[0], sides[1]
	if min(nearhit.PlayedSec, plain.PlayedSec) < 4 || min(nearhit.Frames, plain.Frames) < 48 ||
		nearhit.History == "" || strings.Contains(plain.History, "v") || nearhit.OwnKbps <= plain.OwnKbps ||
		nearhit.CrowdStalledSec >= plain.CrowdStalledSec {
		t.Errorf("got %+v", sides)
	}
	dashboard := must(t, page, chromedp.Evaluate[string](`document.querySelector("#dashboard").href`))
	checkHistoryIsLogged(t, dashboard, sides[0].History)
	must(t, page, chromedp.Navigate(dashboard))
	photograph(page, t, "dashboard", 1280, 800)
	checkDashboardExplains(page, t, dashboard)

	must(t, page, chromedp.Navigate(address))
	awaitText(page, t, "#verdict", "40 simulated viewers got")
	must(t, page, chromedp.Click(chromedp.CSS("#again")))
	edgetest.Eventually(t, "a second round", func() bool {
		// it fails while the page reloads
		playing, _ := chromedp.Run(page, chromedp.Evaluate[bool](`document.querySelector("video").currentTime > 0`))
		return playing
	})
}

// checkHistoryIsLogged wants virtual hits in the page's title, and the page to draw just those that its player was
// sent. That may be none, if viewers ahead of it have fetched all that it asks for.
func checkHistoryIsLogged(t *testing.T, address, drawn string) {
	t.Helper()
	edgetest.Eventually(t, "virtual hits, and a viewer who was sent "+drawn, func() bool {
		records, err := decisions.Page(t.Context(), admin.Client{Address: address},
			decisions.Filter{Title: synth.ManifestPath(0)}, 100_000)
		if err != nil {
			t.Fatal(err)
		}
		slices.SortStableFunc(records, func(a, b decisions.Record) int { return a.Time.Compare(b.Time) })
		histories, anyVirtual := map[string]string{}, false
		for _, r := range records {
			mark := " "
			if r.ServedKbps != r.RequestedKbps {
				mark, anyVirtual = "v ", true
			}
			histories[r.Viewer] += fmt.Sprint(r.ServedKbps, mark)
		}
		return anyVirtual &&
			slices.ContainsFunc(slices.Collect(maps.Values(histories)), func(logged string) bool {
				return strings.HasPrefix(logged, drawn)
			})
	})
}

func checkDashboardExplains(page context.Context, t *testing.T, address string) {
	t.Helper()
	must(t, page, chromedp.SendKeys(chromedp.CSS("select[name=action]"), "V"))
	edgetest.Eventually(t, "a list of only virtual hits", func() bool {
		return must(t, page, chromedp.Evaluate[bool](
			`document.querySelector("select[name=action]").value === "virtual" &&
			!!document.querySelector("#decisions .chip") &&
			!document.querySelector("#decisions .chip:not(.virtual, .bad)") &&
			performance.getEntriesByType("resource").some((r) => r.name.includes("action=virtual"))`))
	})
	must(t, page, chromedp.Evaluate[bool](`document.querySelector("#decisions td:nth-child(3) button").click(), true`))
	must(t, page, chromedp.WaitVisible(chromedp.CSS("dialog[open] p.soft")))
	shown := must(t, page, chromedp.Text(chromedp.CSS("dialog")))
	d, err := decisions.Find(t.Context(), admin.Client{Address: address},
		regexp.MustCompile(`Decision (\d+)`).FindStringSubmatch(shown)[1])
	if err != nil || d == nil || d.Action != "virtual" {
		t.Fatal(d, err)
	}
	contains(t, shown, d.Viewer, fmt.Sprintf("asked for %.0f kbit/s", d.RequestedKbps), d.Reason)
	if d.Reason != "" { // the origin was late, so the policy had no say
		return
	}
	contains(t, shown, d.Model, fmt.Sprintf("chose %.0f kbit/s", d.ServedKbps))
	if d.Outcome.Complete { // the last ones are cut off by the demo's end
		contains(t, shown, fmt.Sprintf("QoE %.2f", d.Outcome.QoE))
	}
	for _, option := range d.Observation.Options {
		contains(t, shown, fmt.Sprintf("take %.2f s", option.DownloadSec),
			fmt.Sprintf("probability %.1f%%", 100*option.Probability))
	}
	contains(t, must(t, page, chromedp.Text(chromedp.CSS("#titles"))), "takes virtual hits")
}

func TestDashboardShowsMarkupAsText(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror=window.ran=1>`
	dir, catalogue := t.TempDir(), smallTitles()
	_ = os.Mkdir(dir+"/0", 0o700)
	name := strings.ReplaceAll(markup, " ", "|") + ".mpd"
	for file, body := range map[string][]byte{
		name:      catalogue.Manifest(0),
		"0/0.m4s": catalogue.Segment(synth.Label{}),
	} {
		_ = os.WriteFile(filepath.Join(dir, file), body, 0o600)
	}
	r := edgetest.Start(t, site(dir), edgetest.Closest)
	rawGet(t, r, "/"+name)
	r.Get("/0/0.m4s?CMCD=" + url.QueryEscape(`sid="`+markup+`"`))
	r.Decisions(1, decisions.Filter{})
	page := open(t, r.AdminURL)
	must(t, page, chromedp.WaitVisible(chromedp.CSS("#titles h3")))
	must(t, page, chromedp.Click(chromedp.CSS("#decisions td:nth-child(3) button")))
	must(t, page, chromedp.WaitVisible(chromedp.CSS("dialog[open] p.soft")))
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

func TestDashboardKeepsItsPlaceAndShowsAHungEdge(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, smallTitles(), edgetest.Closest)
	r.Warm(synth.ManifestPath(0), synth.Label{}.Path())
	r.Get(synth.Label{}.Path())
	var hung atomic.Bool
	var refreshes atomic.Int64
	target, _ := url.Parse(r.AdminURL)
	front := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if strings.HasSuffix(request.URL.Path, "/status") {
			refreshes.Add(1)
		}
		if hung.Load() {
			<-request.Context().Done()
		} else {
			httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, request)
		}
	}))
	page := open(t, front.URL)
	holds := func(what, script string) {
		t.Helper()
		edgetest.Eventually(t, what, func() bool { return must(t, page, chromedp.Evaluate[bool](script)) })
	}
	must(t, page, chromedp.WaitVisible(chromedp.CSS("#titles button")))
	for _, part := range []string{"#decisions", "#titles"} {
		holds("a button", fmt.Sprintf(`(window.focused = document.querySelector("%s button"))?.focus(), !!focused`,
			part))
		before := refreshes.Load()
		edgetest.Eventually(t, "two refreshes", func() bool { return refreshes.Load() > before+2 })
		holds("the focus to stay in "+part, `document.activeElement === focused`)
	}
	const filter = `document.querySelector("[name=title_part]").value`
	holds("a click on a title to filter", `focused.click(), `+filter+` !== ""`)
	must(t, page, chromedp.Reload())
	holds("the filter to last", filter+` !== ""`)
	holds("Back", `history.back(), true`)
	holds("Back to undo the filter", filter+` === ""`)
	awaitText(page, t, "#problems", "Nothing is wrong")
	hung.Store(true)
	awaitText(page, t, "#trouble", "does not answer")
	holds("no reassurance", `!document.querySelector("main").innerText.includes("Nothing is wrong")`)
}
