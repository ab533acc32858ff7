package forecast_test

import (
	"fmt"
	"math"
	"math/rand/v2"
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

// phones returns a log in no order, in which eight of them watch two titles and take the rungs in turn.
func phones(query func(viewer int) string) *forecast.Traffic {
	var lines []weblog.Line
	for viewer := range 8 {
		add := func(sec float64, path string, sizeBytes float64) {
			lines = append(lines, weblog.Line{
				UnixSec: 1.7e9 + 5*float64(viewer) + sec, Address: fmt.Sprint("10.1.2.", viewer), UserAgent: "app/1 (Linux;Android 14) AndroidXMedia3/1.4.1",
				Method: "GET", Target: path + query(viewer), Status: 200, SizeBytes: int64(sizeBytes),
			})
		}
		add(0, synth.ManifestPath(viewer%2), 900)
		add(1, "/photos/17.jpg", 1e6)
		for segment := range 30 {
			rung := viewer / 2 % 3
			add(4*float64(segment), synth.Label{Title: viewer % 2, Segment: segment, Rung: rung}.Path(), titles.LadderKbps[rung]*125*4)
		}
	}
	traffic := forecast.NewTraffic()
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(lines)) {
		traffic.Add(&lines[i])
	}
	return traffic
}

func siteOf(backhaulMbps float64) forecast.Site {
	contender := func(name string) eval.Contender { c, _ := eval.ParseContender(name, nil, nil); return c }
	return forecast.Site{BackhaulMbps: backhaulMbps, CacheBytes: 1e9, Plain: contender("lru"), Trimmed: contender("trimmed"), Nearhit: contender("rule"), OnStep: func(string, int, int) {}}
}

func TestViewingsAreRebuiltFromManifestsOrFromSizes(t *testing.T) {
	server := httptest.NewServer(titles)
	defer server.Close()
	routes, _ := origin.ParseRoutes([]string{server.URL})
	client, _ := origin.NewClient(routes, origin.Options{Timeout: time.Minute})
	for source, client := range map[string]*origin.Client{"the origin's manifest": client, "the sizes": nil} {
		site := siteOf(3)
		site.Origin = client
		f, err := phones(func(int) string { return "" }).Forecast(t.Context(), site)
		if err != nil {
			t.Fatal(err)
		}
		if f.Viewings != 8 || f.Titles != 2 || math.Abs(f.LoggedKbps-1050) > 1 || !strings.Contains(f.Assumptions[0], "400 1000 2400 kbit/s, in segments of 4 s. That is from "+source) {
			t.Errorf("%s: got %d viewings of %d titles at %g kbit/s; %q", source, f.Viewings, f.Titles, f.LoggedKbps, f.Assumptions)
		}
		if plain, own := f.Results[0], f.Results[2]; own.QoE <= plain.QoE || own.VirtualRatio > 0 {
			t.Errorf("%s: phones should gain without virtual hits: %+v against %+v", source, own.Metrics, plain.Metrics)
		}
	}
}

func TestARoomyLinkHasNothingToGainAndTokensAreWarnedOfButNotShown(t *testing.T) {
	f, err := phones(func(viewer int) string { return fmt.Sprint("?token=secret0123456789abcdef", viewer) }).Forecast(t.Context(), siteOf(1000))
	if err != nil {
		t.Fatal(err)
	}
	page, _ := f.Sheet().HTML()
	for text, want := range map[string]bool{"nothing to gain": true, "viewer-param": true, "secret": false, "10.1.2.": false, "Android": false} {
		if strings.Contains(string(page), text) != want {
			t.Errorf("%q on the page: want %t; %s %q", text, want, f.Conclusion, f.Warnings)
		}
	}
	if _, err := forecast.NewTraffic().Forecast(t.Context(), siteOf(1)); err == nil {
		t.Error("a log without video gave a forecast")
	}
}
