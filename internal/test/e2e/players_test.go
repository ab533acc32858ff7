package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/serve/viewer"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

// wantClass ties the built-in classes to what has really asked for the manifest.
func wantClass(t *testing.T, r *edgetest.Rig, m title, want choice.Class) {
	t.Helper()
	userAgent := r.Origin.Requests(m.manifest)[0].UserAgent()
	if got := new(viewer.Rules).ClassOf(userAgent); got != want {
		t.Errorf("%q is in class %d, not %d", userAgent, got, want)
	}
}

// firefoxSettings let it play unasked, keep it from looking up any host, and spare it processes that it would not use.
const firefoxSettings = `user_pref("media.autoplay.default", 0);
user_pref("media.block-autoplay-until-in-foreground", false);
user_pref("network.dns.disabled", true);
user_pref("network.proxy.type", 0);
user_pref("network.captive-portal-service.enabled", false);
user_pref("network.connectivity-service.enabled", false);
user_pref("datareporting.policy.dataSubmissionEnabled", false);
user_pref("browser.aboutwelcome.enabled", false);
user_pref("browser.newtabpage.enabled", false);
user_pref("browser.newtab.preload", false);
user_pref("browser.startup.homepage_override.mstone", "ignore");
user_pref("browser.ml.enable", false);
user_pref("browser.translations.enable", false);
user_pref("dom.ipc.processPrelaunch.enabled", false);
user_pref("extensions.webextensions.remote", false);
`

// openInFirefox shows a page until the test ends.
func openInFirefox(t *testing.T, page string) {
	t.Helper()
	program, profile := testenv.Program(t, "firefox-esr", "firefox"), t.TempDir()
	if err := os.WriteFile(filepath.Join(profile, "user.js"), []byte(firefoxSettings), 0o600); err != nil {
		t.Fatal(err)
	}
	firefox := exec.Command(program, "--headless", "--no-remote", "--profile", profile, page)
	firefox.Env, firefox.SysProcAttr = append(os.Environ(), "HOME="+profile), &syscall.SysProcAttr{Setpgid: true}
	if err := firefox.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-firefox.Process.Pid, syscall.SIGKILL)
		_ = firefox.Wait()
	})
}

// playInFirefox has the players' page post its result, for which it needs no driver.
func playInFirefox(t *testing.T, base string, p playback) (result played) {
	t.Helper()
	needPlayers(t)
	results := make(chan played, 1)
	listener := edgetest.NewOrigin(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var posted played
		if json.NewDecoder(r.Body).Decode(&posted) == nil {
			results <- posted
		}
	}))
	options, _ := json.Marshal(p)
	openInFirefox(t,
		base+"/testdata/player.html?"+url.Values{"play": {string(options)}, "report": {listener.URL}}.Encode())
	select {
	case result = <-results:
	case <-time.After(3 * time.Minute):
		result.Error = "Firefox gave no result"
	}
	if result.Error != "" {
		t.Fatalf("%s: %s", p.Player, result.Error)
	}
	return result
}

var gstreamerSum = regexp.MustCompile(`(?m)^\d+:\d\d:\d\d\.\d+ ([0-9a-f]{40})`)

// gstreamerFrames plays the rendition that suits a link of kbps, and returns each frame's checksum.
func gstreamerFrames(t *testing.T, url string, kbps int) (sums []string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	player := exec.CommandContext(ctx, testenv.Program(t, "gst-launch-1.0"), "-q", "playbin", "uri="+url,
		fmt.Sprint("connection-speed=", kbps),
		"flags=video+audio+native-video", "video-sink=checksumsink sync=false", "audio-sink=fakesink")
	for _, match := range gstreamerSum.FindAllStringSubmatch(output(t, player), -1) {
		sums = append(sums, match[1])
	}
	return sums
}

func TestGStreamerDecodesEveryFrameOfTheRenditionServed(t *testing.T) {
	linkKbps := []int{300, 700, 5000}
	for _, m := range []title{dashByNumber, dashH265, hlsTS} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			dir := m.dir(t)
			r, direct := edgetest.Start(t, forcedOnly(dir), edgetest.Closest), edgetest.NewOrigin(t, site(dir))
			m.force(t, r)
			var originals [][]string
			for _, kbps := range linkKbps {
				originals = append(originals, gstreamerFrames(t, direct.URL+"/"+m.manifest, kbps))
				if len(originals[len(originals)-1]) != segments*framesPerSegment {
					t.Fatalf("straight from the origin, %d frames were decoded", len(originals[len(originals)-1]))
				}
			}
			got := gstreamerFrames(t, r.URL+"/"+m.manifest, linkKbps[1])
			var want []string
			for number, rung := range forced {
				if number == 0 { // it begins with a rendition of its own choice
					want = slices.Clone(got[:min(len(got), framesPerSegment)])
					continue
				}
				want = append(want, originals[rung][number*framesPerSegment:][:framesPerSegment]...)
			}
			if !slices.Equal(got, want) {
				t.Errorf("decoded\n%.6s\nwant\n%.6s", got, want)
			}
			r.Decisions(6, virtualHits)
			wantClass(t, r, m, choice.Tried)
		})
	}
}
