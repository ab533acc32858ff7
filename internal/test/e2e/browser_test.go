package e2e

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

const playersDir = "../../../.tools/node_modules"

// open returns a new browser that shows url.
func open(t *testing.T, url string, options ...chromedp.ExecAllocatorOption) context.Context {
	t.Helper()
	ownKey := sha256.Sum256(edgetest.OwnPair().TLS.Leaf.RawSubjectPublicKeyInfo)
	options = append(options, chromedp.Flag("ignore-certificate-errors-spki-list",
		base64.StdEncoding.EncodeToString(ownKey[:])))
	ctx, cancelAll := context.WithTimeout(context.Background(), 10*time.Minute)
	ctx, stop := chromedp.NewExecAllocator(ctx, append(slices.Concat(chromedp.DefaultExecAllocatorOptions[:], options),
		chromedp.ExecPath(testenv.Program(t, "chromium", "chromium-browser", "google-chrome")), chromedp.DisableGPU,
		chromedp.Flag("autoplay-policy", "no-user-gesture-required"), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(time.Minute))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() {
		_ = chromedp.Cancel(ctx)
		closeTab()
		stop()
		cancelAll()
	})
	must(t, ctx, chromedp.Navigate(url))
	return ctx
}

//nolint:revive // t comes first in tests
func must[T any](t *testing.T, page context.Context, action chromedp.Action[T]) T {
	t.Helper()
	result, err := chromedp.Run(page, action)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

type playback struct {
	Page            string // the site of the page, if it is not that of the media
	Player, URL     string
	Height          int
	Rate, ForSec    float64
	Seek, Encrypted bool
	QUIC            bool
	UserAgent       string // in place of Chromium's own
}

type played struct {
	Heights   []int
	StallSec  float64
	Error     string
	Protocols []string // of the page's requests for media
	Requests  []struct {
		Path            string
		BufferSec, Mbps float64
	}
}

func needPlayers(t *testing.T) {
	t.Helper()
	if _, err := os.Stat(playersDir); err != nil {
		testenv.Missing(t, "the web players; run `make players`")
	}
}

// play opens the players' page at base, and fails the test on any error of the player.
func play(t *testing.T, base string, p playback) (result played) {
	t.Helper()
	needPlayers(t)
	options, _ := json.Marshal(p)
	var flags []chromedp.ExecAllocatorOption
	if p.QUIC { // Chromium follows Alt-Svc only with a certificate from a public authority
		flags = append(flags, chromedp.Flag("origin-to-force-quic-on", strings.TrimPrefix(base, "https://")))
	}
	if p.UserAgent != "" {
		flags = append(flags, chromedp.UserAgent(p.UserAgent))
	}
	page := open(t, cmp.Or(p.Page, base)+"/testdata/player.html", flags...)
	result = must(t, page, chromedp.Evaluate[played](fmt.Sprintf("play(%s)", options), chromedp.EvalAwaitPromise))
	if result.Error != "" {
		t.Fatalf("%s: %s", p.Player, result.Error)
	}
	return result
}

var virtualHits = decisions.Filter{Actions: []agent.Action{agent.Virtual}}

func TestPlayersPlayVirtualHitsUpAndDownAcrossASeek(t *testing.T) {
	playForcedHits(t, play, map[string][]title{
		"dashjs": {dashByNumber, dashByTime, dashChunked},
		"shaka":  {dashByNumber, dashByTime, hlsTS, hlsMP4},
		"hlsjs":  {hlsTS, hlsMP4},
	})
}

// Players take other paths by the agent. The engine is Chromium's in all of these.
func TestPlayersPlayThemAsEdgeOperaAndElectron(t *testing.T) {
	const windows = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
	for name, userAgent := range map[string]string{
		"edge":     "Chrome/150.0.0.0 Safari/537.36 Edg/150.0.0.0",
		"opera":    "Chrome/150.0.0.0 Safari/537.36 OPR/130.0.0.0",
		"electron": "app/1.0 Chrome/150.0.0.0 Electron/40.0.0 Safari/537.36",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			playForcedHits(t, func(t *testing.T, base string, p playback) played {
				p.UserAgent = windows + userAgent
				return play(t, base, p)
			}, map[string][]title{"dashjs": {dashByNumber}, "shaka": {dashByNumber}, "hlsjs": {hlsMP4}})
		})
	}
}

func TestFirefoxPlaysThemToo(t *testing.T) {
	playForcedHits(t, playInFirefox, map[string][]title{
		"dashjs": {dashByNumber},
		"shaka":  {dashByTime},
		"hlsjs":  {hlsTS, hlsMP4},
	})
}

func playForcedHits(t *testing.T, play func(*testing.T, string, playback) played, titlesOf map[string][]title) {
	for player, titles := range titlesOf {
		for _, m := range titles {
			t.Run(player+"/"+m.name, func(t *testing.T) {
				t.Parallel()
				r := edgetest.Start(t, site(m.dir(t)), edgetest.Closest, trustAES128)
				m.force(t, r)
				shown := play(t, r.URL, playback{
					Player:    player,
					URL:       "/" + m.manifest,
					Height:    heights[1],
					Rate:      3,
					Seek:      true,
					Encrypted: strings.Contains(m.options, sealed),
				}).Heights
				var up, down int
				for _, d := range r.Decisions(7, virtualHits) {
					if d.ServedKbps > d.RequestedKbps {
						up++
					} else {
						down++
					}
				}
				if up < 3 || down < 4 || !slices.Contains(shown, heights[0]) || !slices.Contains(shown, heights[2]) {
					t.Errorf("%d virtual hits up and %d down; the picture's heights were %v", up, down, shown)
				}
				if !m.inOneFile(t) { // else the test itself has fetched the manifest
					wantClass(t, r, m, choice.Tried)
				}
			})
		}
	}
}

func TestTrainedPolicyMakesVirtualHitsThatPlay(t *testing.T) {
	t.Parallel()
	dir := dashByNumber.dir(t)
	origin := &narrowSite{Handler: site(dir)}
	r := edgetest.Start(t, origin, func(c *edge.Config) { c.Policy, c.AskForCMCD, c.Ceiling = "a3c", true, false })
	r.Warm(paths(dir, 2)...)
	r.Warm(paths(dir, 1)[:3]...) // which shows how fast the viewer's own link is
	origin.kbps.Store(300)
	play(t, r.URL, playback{Player: "dashjs", URL: "/m.mpd", Height: heights[1], Rate: 3})
	d := r.Decisions(1, virtualHits)[0]
	if d.Policy != "a3c" || d.Model == "" || !d.Observation.BufferReported {
		t.Errorf("want a decision of the model, with the CMCD that the MPD asked for; got %+v", d)
	}
	listed := output(t, command(t, "nearhit", "decisions", "--admin", r.AdminURL, "--action", "virtual"))
	contains(t, listed, fmt.Sprint(d.ID))
}

func TestLiveStreamsPlayVirtualHits(t *testing.T) {
	for player, manifest := range map[string]string{"dashjs": "/m.mpd", "shaka": "/m.mpd", "hlsjs": "/master.m3u8"} {
		t.Run(player, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			encoder := ffmpeg(t, dir, encodeArgs("-re -t 150",
				h264+dash+"-hls_playlist 1 -window_size 10 -extra_window_size 150 -media_seg_name "+
					"$RepresentationID$-$Number%03d$.m4s m.mpd")...)
			if err := encoder.Start(); err != nil {
				t.Fatal(err)
			}
			r := edgetest.Start(t, site(dir), edgetest.Closest)
			// Of every three segments, one is cached only below the middle rendition and one only above it.
			warmed := make(chan struct{})
			t.Cleanup(func() { <-warmed; _ = encoder.Wait() })
			go func() {
				defer close(warmed)
				for number := 0; t.Context().Err() == nil; time.Sleep(50 * time.Millisecond) {
					// as the other renditions' viewers would
					for rung := 0; player == "hlsjs" && rung < len(heights) && number > 1; rung++ {
						r.Do("GET", fmt.Sprintf("/media_%d.m3u8", rung))
					}
					if ready := paths(dir, number%3); number < len(ready) {
						r.Do("GET", ready[number], "Cache-Control", "max-age=0")
						number++
					}
				}
			}()
			edgetest.Eventually(t, "the stream to start", func() bool { return len(paths(dir, 1)) > 4 })
			shown := play(t, r.URL, playback{
				Player: player,
				URL:    manifest,
				Height: heights[1],
				Rate:   1,
				ForSec: 10,
			}).Heights
			if d := r.Decisions(2, virtualHits)[0]; !d.Observation.Live || len(shown) < 2 {
				t.Errorf("heights %v, first virtual hit %+v", shown, d)
			}
		})
	}
}
