package forecast_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/forecast"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/weblog"
)

var titles = &synth.Catalogue{LadderKbps: []float64{400, 1000, 2400}, SegmentSec: 4, Segments: []int{30, 30}}

// phones returns a log in no order, in which twelve of them watch two titles and take the rungs in turn.
func phones(query func(viewer int) string) *forecast.Traffic {
	var lines []weblog.Line
	for viewer := range 12 {
		add := func(sec float64, path string, sizeBytes float64) {
			lines = append(lines, weblog.Line{
				UnixSec:   1.7e9 + 5*float64(viewer) + sec,
				Address:   fmt.Sprint("10.1.2.", viewer),
				UserAgent: "app/1 (Linux;Android 14) AndroidXMedia3/1.4.1",
				Method:    "GET",
				Target:    path + query(viewer),
				Status:    200,
				SizeBytes: int64(sizeBytes),
			})
		}
		add(0, synth.ManifestPath(viewer%2), 900)
		add(1, "/photos/17.jpg", 1e6)
		for segment := range 30 {
			rung := viewer / 2 % 3
			add(4*float64(segment), synth.Label{Title: viewer % 2, Segment: segment, Rung: rung}.Path(),
				titles.LadderKbps[rung]*125*4)
		}
	}
	traffic, _ := forecast.NewTraffic(nil, nil)
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(lines)) {
		traffic.Add(&lines[i])
	}
	return traffic
}

func siteOf(backhaulMbps float64) forecast.Site {
	contender := func(name string) eval.Contender { c, _ := eval.ParseContender(name, nil, nil); return c }
	return forecast.Site{
		BackhaulMbps: backhaulMbps,
		CacheBytes:   1e9,
		Plain:        contender("lru"),
		Trimmed:      contender("trimmed"),
		Nearhit:      contender("rule"),
		OnStep:       func(string, int, int) {},
	}
}

func originOf(t *testing.T, handler http.Handler) *origin.Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	routes, _ := origin.ParseRoutes([]string{server.URL})
	client, _ := origin.NewClient(routes, origin.Options{Timeout: time.Minute})
	return client
}

func TestViewingsAreRebuiltFromManifestsOrFromSizes(t *testing.T) {
	client := originOf(t, titles)
	for source, client := range map[string]*origin.Client{"100% of the video": client, "For 0% of the video": nil} {
		site := siteOf(3)
		site.Origin = client
		f, err := phones(func(int) string { return "" }).Forecast(t.Context(), site)
		if err != nil {
			t.Fatal(err)
		}
		if f.Viewings != 12 || f.Titles != 2 || math.Abs(f.LoggedKbps-1267) > 1 ||
			!strings.Contains(f.Assumptions[0], source) {
			t.Errorf("%s: got %d viewings of %d titles at %g kbit/s; %q",
				source, f.Viewings, f.Titles, f.LoggedKbps, f.Assumptions)
		}
		if plain, own := f.Results[0], f.Results[2]; own.QoE <= plain.QoE || own.VirtualRatio > 0 {
			t.Errorf("%s: phones should gain without virtual hits: %+v against %+v", source, own.Metrics, plain.Metrics)
		}
	}
}

func TestALinkThatCannotBeTheLogsIsDoubtedAndTokensAreWarnedOfButNotShown(t *testing.T) {
	site := siteOf(1000)
	site.Origin = originOf(t, titles)
	f, err := phones(func(viewer int) string { return fmt.Sprint("?token=secret0123456789abcdef", viewer) }).Forecast(
		t.Context(), site)
	if err != nil {
		t.Fatal(err)
	}
	page, _ := f.Sheet().HTML()
	for text, want := range map[string]bool{
		"does not match the log": true,
		"viewer-param":           true,
		"secret":                 false,
		"10.1.2.":                false,
		"Android":                false,
	} {
		if strings.Contains(string(page), text) != want {
			t.Errorf("%q on the page: want %t; %s %q", text, want, f.Conclusion, f.Warnings)
		}
	}
	empty, _ := forecast.NewTraffic(nil, nil)
	if _, err := empty.Forecast(t.Context(), siteOf(1)); err == nil {
		t.Error("a log without video gave a forecast")
	}
}

// A layout names the files of eight titles. Each of 24 viewers watches two minutes of one, and changes its rung
// halfway.
type layout struct {
	manifest, segment string // with {title}, {rung}, {number} and {viewer}
	status            int
	rungs             int
}

func (l layout) traffic() *forecast.Traffic {
	traffic, _ := forecast.NewTraffic(nil, nil)
	for viewer := range 24 {
		add := func(sec int, pattern string, rung, number, status int, sizeBytes float64) {
			target := strings.NewReplacer("{title}", fmt.Sprint(viewer%8), "{rung}", fmt.Sprint(rung+1), "{number}",
				fmt.Sprint(number),
				"{time}", fmt.Sprint(360360*number), "{viewer}", fmt.Sprintf("%032x", viewer)).Replace(pattern)
			traffic.Add(&weblog.Line{
				UnixSec:   float64(1.7e9 + 7*viewer + sec),
				Address:   fmt.Sprint("10.1.2.", viewer),
				UserAgent: "TV",
				Method:    "GET",
				Target:    target,
				Status:    status,
				SizeBytes: int64(sizeBytes),
			})
		}
		add(0, l.manifest, 0, 0, 200, 900)
		add(1, "/lectures/{title}.mp4", 0, 0, 206, 1e5)
		for number := range 30 {
			rung := (viewer + number/15) % l.rungs
			add(1+4*number, l.segment, rung, number+1, l.status, titles.LadderKbps[rung]*125*4)
		}
	}
	return traffic
}

func TestTitlesAreFoundHoweverTheirFilesAreNamed(t *testing.T) {
	for name, l := range map[string]layout{
		"all in one folder":      {"/hls/room{title}.m3u8", "/hls/room{title}_{rung}-{number}.ts", 200, 3},
		"the number is not last": {"/film{title}/master.m3u8", "/film{title}/seg-{number}-f{rung}-v1-a1.ts", 200, 3},
		"named by time":          {"/film{title}/m.mpd", "/film{title}/{rung}/{time}.m4s", 206, 3},
		"a token as a folder": {
			"/token={viewer}/film{title}/m.mpd", "/token={viewer}/film{title}/{rung}/{number}.m4s", 200, 3,
		},
		"a query for each title": {"/live.m3u8?channel={title}", "/{rung}/{number}.ts?channel={title}", 200, 3},
		"one rung each":          {"/hls{title}/stream.m3u8", "/hls{title}/stream-{number}.ts", 200, 1},
	} {
		t.Run(name, func(t *testing.T) {
			site := siteOf(20)
			site.RoundTripSec, site.LossShare = 0.05, 0.001
			f, err := l.traffic().Forecast(t.Context(), site)
			if err != nil {
				t.Fatal(err)
			}
			wantKbps := map[int]float64{1: 400, 3: 1267}[l.rungs]
			if f.Viewings != 24 || f.Titles != 8 || math.Abs(f.LoggedKbps-wantKbps) > 1 ||
				!strings.Contains(f.Conclusion, "no verdict") {
				t.Errorf("got %d viewings of %d titles at %g kbit/s: %s",
					f.Viewings, f.Titles, f.LoggedKbps, f.Conclusion)
			}
			if own := f.Results[2]; l.rungs == 1 && own.BitrateKbps > 400.1 {
				t.Errorf("nearhit is given %g kbit/s", own.BitrateKbps)
			}
			if len(f.LeftOut) != 1 || f.LeftOut[0].Requests != 24 ||
				!strings.Contains(f.LeftOut[0].Reason, "plain video files") {
				t.Errorf("left out: %+v", f.LeftOut)
			}
		})
	}
}

func TestAnOriginThatGivesNoManifestIsAnError(t *testing.T) {
	site := siteOf(3)
	site.Origin = originOf(t, http.NotFoundHandler())
	_, err := phones(func(int) string { return "" }).Forecast(t.Context(), site)
	if !strings.Contains(fmt.Sprint(err), "404") {
		t.Errorf("got %v", err)
	}
}
