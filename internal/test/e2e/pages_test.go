package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// awaitScript waits until a script gives true. It may fail meanwhile, as while a page loads.
func awaitScript(page context.Context, t *testing.T, what, script string) {
	t.Helper()
	edgetest.Eventually(t, what, func() bool {
		holds, _ := chromedp.Run(page, chromedp.Evaluate[bool](script))
		return holds
	})
}

func TestDashboardOnAPhoneByKeyboardAndWhileTheEdgeHangs(t *testing.T) {
	t.Parallel()
	folder := "/" + strings.Repeat("a-long-folder/", 8)
	r := edgetest.Start(t, http.StripPrefix(strings.TrimSuffix(folder, "/"), smallTitles()))
	r.Get(folder + synth.ManifestPath(0)[1:])
	watch := func(number int) { r.Get(folder + synth.Label{Segment: number}.Path()[1:]) }
	for number := range 30 {
		watch(number)
	}
	r.Decisions(30, decisions.Filter{})
	var hangs atomic.Bool
	target, _ := url.Parse(r.AdminURL)
	front := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if hangs.Load() {
			<-request.Context().Done()
			return
		}
		httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, request)
	}))
	page := open(t, "about:blank")
	must(t, page, chromedp.EmulateViewport(390, 800))
	must(t, page, chromedp.Navigate(front.URL))
	holds := func(what, script string) { t.Helper(); awaitScript(page, t, what, script) }
	const list, why = `document.querySelector("#decisions")`, `document.querySelector("#decisions [data-id]")`

	holds("a title", `!!document.querySelector("#titles button") && !!`+why)
	holds("no cell to be cut off",
		`[...document.querySelectorAll("td")].every((cell) => cell.scrollWidth <= cell.clientWidth + 1)`)
	holds("the page to fit", `document.documentElement.scrollWidth <= innerWidth`)
	contains(t, must(t, page, chromedp.TextContent(chromedp.CSS("details"))), "floor", "QoE")
	must(t, page, chromedp.Evaluate[bool](`document.querySelector("#titles button").scrollIntoView(), `+
		`document.querySelector("#titles button").click(), true`))
	holds("a title's link to show its decisions",
		`(box => box.top >= 0 && box.top < innerHeight)(document.querySelector("#filters").getBoundingClientRect())`)

	must(t, page, chromedp.KeyEvent(kb.Tab))
	const state = `document.querySelector("#decisions-state").textContent`
	holds("the list to pause for the focus", why+`.focus(), `+state+`.includes("focus is in the list")`)
	must(t, page, chromedp.KeyEvent(kb.Enter))
	awaitText(page, t, "dialog[open]", "The viewer got")
	photograph(page, t, "phone-why", 390, 800)
	must(t, page, chromedp.KeyEvent(kb.Escape))
	holds("the focus to come back", list+`.contains(document.activeElement)`)

	must(t, page, chromedp.Click(chromedp.CSS("#decisions [data-id]")))
	awaitText(page, t, "dialog[open]", "The viewer got")
	scrolledPx := must(t, page, chromedp.Evaluate[float64](`scrollY`))
	must(t, page, chromedp.Reload())
	awaitText(page, t, "dialog[open]", "The viewer got")
	holds("the same place", fmt.Sprintf(`scrollY > 500 && Math.abs(scrollY - %g) < 200`, scrolledPx))
	must(t, page, chromedp.Click(chromedp.CSS("dialog button")))
	holds("the focus to be in the list", list+`.contains(document.activeElement)`)
	must(t, page, chromedp.MouseClickXY(5, 400))
	watch(77)
	awaitText(page, t, "#decisions", "154 s")
	photograph(page, t, "phone-list", 390, 800)

	hangs.Store(true)
	must(t, page, chromedp.Click(chromedp.CSS("#older")))
	holds("the old rows to go", `location.hash.includes("before") && !`+why)
	hangs.Store(false)
	holds("the older rows", `!!`+why+` && !`+list+`.textContent.includes("154 s")`)
}

func TestDemoGoesOnAfterAReloadAndBackAndTellsItsResultWhenStopped(t *testing.T) {
	t.Parallel()
	page := open(t, "about:blank")
	must(t, page, chromedp.EmulateViewport(390, 700))
	log, _ := os.Create(t.TempDir() + "/out")
	defer log.Close()
	demo := command(t, "nearhit", "demo", "--page", "127.0.0.1:0", "--dashboard", "127.0.0.1:0", "--duration", "3m")
	demo.Stdout = log
	if err := demo.Start(); err != nil {
		t.Fatal(err)
	}
	printed := func() string { text, _ := os.ReadFile(log.Name()); return string(text) }
	edgetest.Eventually(t, "its address", func() bool { return strings.Contains(printed(), "Dashboard: ") })
	_, rest, _ := strings.Cut(printed(), "Watch both: ")
	must(t, page, chromedp.Navigate(strings.Fields(rest)[0]))
	const videos = `[...document.querySelectorAll("video")]`
	const position, plays = videos + `[0].currentTime`, videos + `[0].getVideoPlaybackQuality().totalVideoFrames > 24`
	awaitScript(page, t, "some seconds of video", position+` > 4`)
	awaitScript(page, t, "both pictures in view",
		videos+`.every((video) => video.getBoundingClientRect().bottom < innerHeight / 2)`)
	photograph(page, t, "demo-phone", 390, 700)

	must(t, page, chromedp.Reload())
	awaitScript(page, t, "it to play again", plays)
	if startSec := must(t, page, chromedp.Evaluate[float64](videos+`[0].buffered.start(0)`)); startSec < 4 {
		t.Errorf("after a reload it began at %g s", startSec)
	}
	must(t, page, chromedp.Navigate(strings.Fields(rest)[2]))
	must(t, page, chromedp.Evaluate[bool](`history.back(), true`))
	awaitScript(page, t, "it to play after Back", plays+` && !`+videos+`[0].paused`)

	_ = demo.Process.Signal(os.Interrupt)
	_ = demo.Wait()
	awaitText(page, t, "#verdict", "terminal has the result so far")
	contains(t, printed(), "result so far", "Mean bitrate", "simulated viewers got")
}
