package e2e

import (
	"bufio"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"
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
	for name, show := range map[string]func(*testing.T, string){"chromium": func(t *testing.T, url string) { open(t, url) }, "firefox": openInFirefox} {
		for want, args := range map[string][]string{"Pass": nil, "Fail": {"--without-parameter-sets"}} {
			t.Run(name+"/"+want, func(t *testing.T) {
				t.Parallel()
				url, verdict := startTry(t, args...)
				show(t, url)
				said := verdict()
				if contains(t, said, "\n"+want+": Mozilla/5.0"); strings.Contains(said, "tried-agent = '^Mozilla/") != (want == "Pass") {
					t.Error(said)
				}
			})
		}
	}
}

func TestTryPlaysInAnApp(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"card.mpd", "card.m3u8"} {
		url, verdict := startTry(t)
		said := output(t, ffmpeg(t, t.TempDir(), "-i", url+path, "-map", "0:v:1", "-autoscale", "0", "-f", "framecrc", "-"))
		for _, pixels := range []int{320 * 180, 640 * 360, 1280 * 720} {
			contains(t, said, fmt.Sprint(" ", pixels*3/2, ", 0x"))
		}
		contains(t, verdict(), "Fetched to the end: Lavf/", `tried-agent = '^Lavf/[\d.]+$'`)
	}
}
