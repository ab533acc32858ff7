package e2e

import (
	"bufio"
	"context"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// startTry runs nearhit try, and returns its URL and a way to await its verdict with the line after next.
func startTry(t *testing.T, args ...string) (url string, verdict func() string) {
	t.Helper()
	cmd := command(t, "nearhit", append([]string{"try", "--listen", "127.0.0.1:0"}, args...)...)
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	giveUp := time.AfterFunc(2*time.Minute, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() { giveUp.Stop() })
	lines := bufio.NewScanner(out)
	lines.Scan()
	return regexp.MustCompile(`http://\S+`).FindString(lines.Text()), func() (said string) {
		for !regexp.MustCompile(`\n  .+\n`).MatchString(said) && lines.Scan() {
			said += lines.Text() + "\n"
		}
		return said
	}
}

func TestTryPassesInBrowsersAndFailsWithoutParameterSets(t *testing.T) {
	for name, show := range map[string]func(*testing.T, string){
		"chromium": func(t *testing.T, url string) { open(t, url) },
		"firefox":  openInFirefox,
	} {
		for want, args := range map[string][]string{"Pass": nil, "Fail": {"--without-parameter-sets"}} {
			t.Run(name+"/"+want, func(t *testing.T) {
				t.Parallel()
				url, verdict := startTry(t, args...)
				show(t, url)
				said := verdict()
				contains(t, said, "\n"+want+": Mozilla/5.0")
				if strings.Contains(said, "tried-agent = '^Mozilla/") != (want == "Pass") {
					t.Error(said)
				}
			})
		}
	}
}

const phoneAgent = "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, " +
	"like Gecko) Chrome/150.0.0.0 Mobile Safari/537.36"

// runScript adds the device test to a page, after some other code, and returns the verdicts that it reports within that
// time.
//
//nolint:revive // t comes first in tests
func runScript(t *testing.T, page context.Context, edgeURL, before string, patience time.Duration) string {
	t.Helper()
	return must(t, page, chromedp.Evaluate[string](fmt.Sprintf(`new Promise((resolve) => {
		%s;
		const fetchNow = fetch;
		window.fetch = (url, options) => {
			if (/^(passed|failed)/.test(options?.body)) fetchNow(url, options).finally(() => resolve(options.body));
			else return fetchNow(url, options);
			return Promise.resolve();
		};
		document.head.append(Object.assign(document.createElement("script"), { src: "%s/.nearhit/try.js" }));
		setTimeout(() => resolve(""), %d);
	})`, before, edgeURL, patience.Milliseconds()), chromedp.EvalAwaitPromise))
}

func TestScriptPassesUnseenOnAnotherSiteAndIsRemembered(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, site(t.TempDir()))
	page := open(t, r.Origin.URL, chromedp.UserAgent(phoneAgent))
	contains(t, runScript(t, page, r.URL, "", 2*time.Minute), "passed with MediaSource")
	got := r.Status().DeviceTest.Kinds["phone"]
	if got.Passed != 1 || must(t, page, chromedp.Evaluate[bool](`!!document.querySelector("video")`)) {
		t.Errorf("the edge counts %+v, or the page shows a video", got)
	}
	must(t, page, chromedp.Navigate(r.Origin.URL))
	contains(t, runScript(t, page, r.URL, "HTMLMediaElement.prototype.play = undefined", time.Minute), "passed")
}

func TestWhatIsNotTheDecodersFaultIsNoVerdict(t *testing.T) {
	for name, trouble := range map[string]string{
		"blocked autoplay": `HTMLMediaElement.prototype.play = () => Promise.reject(new DOMException("", ` +
			`"NotAllowedError"))`,
		"a hidden tab": `setTimeout(() => Object.defineProperty(document, "hidden", { value: true }), 2000)`,
		"a network fault": `const whole = fetch; window.fetch = (url, o) => url.endsWith("3.m4s") ? ` +
			`Promise.reject(new TypeError()) : whole(url, o)`,
		"a portal's page": `const whole = fetch; window.fetch = (url, o) => o ? whole(url, o) : ` +
			`Promise.resolve(new Response("<html>Please log in"))`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := edgetest.Start(t, site(t.TempDir()))
			verdict := runScript(t, open(t, r.Origin.URL, chromedp.UserAgent(phoneAgent)), r.URL, trouble,
				8*time.Second)
			if got := r.Status().DeviceTest.Kinds["phone"]; verdict != "" || got.Undecided != 1 {
				t.Errorf("it reported %q, and the edge counts %+v", verdict, got)
			}
		})
	}
}

func TestTryPlaysInAnApp(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"card.mpd", "card.m3u8"} {
		url, verdict := startTry(t)
		said := output(t, ffmpeg(t, t.TempDir(), "-i", url+path, "-map", "0:v:1", "-autoscale", "0", "-f", "framecrc",
			"-"))
		for _, pixels := range []int{320 * 180, 640 * 360, 1280 * 720} {
			contains(t, said, fmt.Sprint(" ", pixels*3/2, ", 0x"))
		}
		contains(t, verdict(), "Fetched to the end: Lavf/", `tried-agent = '^Lavf/[\d.]+$'`)
	}
}
