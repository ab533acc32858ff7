// Package crowd plays a scenario with unchanged web players in a real browser, through any cache on loopback, and
// scores what they show.
package crowd

import (
	"context"
	_ "embed"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/chromedp/chromedp"
	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
)

//go:embed page.html
var page string

var scripts = map[string]string{
	"dash.js": "dashjs/dist/modern/umd/dash.all.min.js",
	"hls.js":  "hls.js/dist/hls.min.js",
	"shaka":   "shaka-player/dist/shaka-player.compiled.js",
}

// A Setup is one run. Each viewer watches the first title that it draws, until the run ends.
type Setup struct {
	World                *scenario.World
	MediaDir, PlayersDir string // from Encode, and npm's node_modules
	LinkMbps             float64
	Unlisted             []int // rungs that the origin leaves out of its manifests
	OneAddress           bool
	// Origin is where the cache fetches from, and Cache the address that it listens on.
	Origin net.Listener
	Cache  string
}

// A Viewer is what one player showed.
type Viewer struct {
	Player     string
	Samples    []Sample
	Errors     []string
	RequestIDs []string // of the responses that it got
}

// Run plays for the scenario's time. A viewer whom the scenario counts as untried poses as a phone.
func (s *Setup) Run(ctx context.Context) ([]Viewer, error) {
	w := s.World
	origin := &http.Server{
		ReadHeaderTimeout: time.Minute,
		Handler: shaper.ConstantLink(w.BackhaulMbps).Handler(titles(s.MediaDir, s.Unlisted),
			seconds(w.OriginDelaySec), nil),
	}
	go func() { _ = origin.Serve(s.Origin) }()
	defer origin.Close()
	ctx, closeBrowser := chromedp.NewExecAllocator(ctx,
		append(chromedp.DefaultExecAllocatorOptions[:], chromedp.DisableGPU, chromedp.NoSandbox,
			chromedp.Flag("autoplay-policy", "no-user-gesture-required"), chromedp.Flag("no-proxy-server", true),
			chromedp.Flag("disable-component-update", true),
			chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
			chromedp.UserAgent(userAgent(w.IsUntried(0))), chromedp.WindowSize(200, 200),
			chromedp.WSURLReadTimeout(time.Minute))...)
	defer closeBrowser()
	ctx, closeFirstTab := chromedp.NewContext(ctx)
	defer closeFirstTab()
	if _, err := chromedp.Run(ctx, chromedp.Navigate("about:blank")); err != nil {
		return nil, fmt.Errorf("start Chromium: %w", err)
	}

	seats := make([]*seat, w.Viewers)
	for i := range seats {
		var err error
		if seats[i], err = s.seat(ctx, i); err != nil {
			return nil, err
		}
		defer seats[i].leave()
	}
	viewers, startedAt := make([]Viewer, w.Viewers), time.Now()
	var all errgroup.Group
	for i, at := range seats {
		all.Go(func() (err error) {
			viewers[i], err = at.watch(ctx, startedAt.Add(seconds(at.arrivalSec)), startedAt.Add(seconds(w.RunSec)))
			return err
		})
	}
	return viewers, all.Wait()
}

func seconds(sec float64) time.Duration { return time.Duration(sec * float64(time.Second)) }

func userAgent(phone bool) string {
	if phone {
		return "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, " +
			"like Gecko) Chrome/150.0.0.0 Mobile Safari/537.36"
	}
	return "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36"
}

// A seat is a tab with a player loaded, and its link.
type seat struct {
	scenario.Session
	arrivalSec float64
	relay      *relay
	run        func(script string) (Viewer, error)
	leave      func()
}

func (s *Setup) seat(ctx context.Context, index int) (*seat, error) {
	draws := s.World.Viewer(index)
	at := &seat{Session: draws.NextSession(draws.ArrivalSec), arrivalSec: draws.ArrivalSec}
	script, err := os.ReadFile(filepath.Join(s.PlayersDir, scripts[at.Player.Algorithm]))
	if err != nil {
		return nil, fmt.Errorf("a crowd has dash.js, hls.js and shaka, which `make players` installs: %w", err)
	}
	at.relay = &relay{
		link:      shaper.ConstantLink(s.LinkMbps),
		roundTrip: seconds(at.RoundTripSec),
		from:      net.IPv4(127, 0, 1, 1),
		cache:     s.Cache,
	}
	if !s.OneAddress {
		at.relay.from = net.IPv4(127, 0, 1, byte(1+index))
	}
	if at.relay.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"); err != nil {
		return nil, err
	}
	go at.relay.serve(ctx)
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/player.js" {
			_, _ = w.Write(script)
		} else {
			_, _ = io.WriteString(w, page+`<script src="player.js"></script>`)
		}
	}))
	defer site.Close()
	// with connections and a cache of its own
	tab, closeTab := chromedp.NewContext(ctx, chromedp.WithNewBrowserContext())
	at.run = func(script string) (Viewer, error) { return chromedp.Run(tab, chromedp.Evaluate[Viewer](script)) }
	at.leave = func() {
		closeTab()
		_ = at.relay.Close()
	}
	_, err = chromedp.Run(tab, chromedp.Navigate(site.URL))
	return at, err
}

func (at *seat) watch(ctx context.Context, from, until time.Time) (v Viewer, err error) {
	_ = shaper.Sleep(ctx, time.Until(from)) // if that is cut short, so is the browser
	if _, err := at.run(fmt.Sprintf("play(%q, 'http://%s/title-%d/') && {}",
		at.Player.Algorithm, at.relay.Addr(), at.Title)); err != nil {
		return v, err
	}
	_ = shaper.Sleep(ctx, time.Until(until))
	v, err = at.run("seen")
	at.relay.mu.Lock()
	defer at.relay.mu.Unlock()
	v.Player = at.Player.Algorithm
	v.RequestIDs = slices.Clone(at.relay.requestIDs)
	return v, err
}
