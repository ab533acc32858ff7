package edge_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/testbed"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var browser = []string{"User-Agent", testbed.UserAgent("a viewer")}

func with(fields []string, more ...string) []string { return append(more, fields...) }

func policy(name string) func(*config) { return func(c *config) { c.Policy = name } }

func TestEachBoundIsKeptAndLogged(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		firstRung, cached int
		fields            []string
		adjust            func(*config)
		bound             string
	}{
		"pinned":        {1, 3, browser, func(*config) {}, "ceiling"},
		"idle backhaul": {3, 0, browser, func(c *config) { c.MaxStepUp = 0 }, "floor"},
		"one rung only": {1, 0, browser, func(*config) {}, "by-hand"},
		"saving data":   {3, 3, with(browser, "Save-Data", "on"), func(c *config) { c.Ceiling = false }, "save-data"},
		"a TV":          {3, 3, []string{"User-Agent", "Roku/DVP-14"}, func(*config) {}, "untried"},
		"a recorder":    {3, 3, []string{"User-Agent", "Wget/1.21"}, func(*config) {}, "recorder"},
		"moved out": {
			3, 3, browser, func(c *config) { c.UntriedAgents = regexp.MustCompile("Firefox") }, "untried",
		},
		"moved in":       {3, 3, []string{"User-Agent", "Roku/DVP-14"}, allTried, ""},
		"ceiling lifted": {1, 3, browser, func(c *config) { c.Ceiling = false }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startTitles(t, policy("rule"), c.adjust)
			r.Warm(segment(0, c.firstRung), segment(1, c.cached), segment(2, c.cached))
			r.Get(segment(0, c.firstRung), c.fields...)
			got := r.Get(segment(1, 1), c.fields...)
			d := r.Decision(got)
			if c.bound == "" {
				options := d.Observation.Options
				equal(t, "the top option", options[len(options)-1].Rung, 3)
				return
			}
			wantRung(t, got, 1)
			contains(t, "the rules", fmt.Sprint(d.BoundBy), c.bound)
		})
	}
}

func TestNewcomerAtTheSameAddressInheritsNoCeiling(t *testing.T) {
	t.Parallel()
	r := startTitles(t, policy("rule"))
	r.Warm(segment(0, 3), segment(1, 3), segment(2, 3), segment(3, 3))
	first, second := r.Client, r.Apart().Client
	defer first.CloseIdleConnections()
	r.Get(segment(0, 3), browser...)
	viewers := map[string]bool{}
	for number := 1; number <= 3; number++ {
		r.Client = second
		got := r.Get(segment(number, 0), browser...)
		wantRung(t, got, 0)
		r.Client = first
		own := r.Get(segment(number, 1), browser...)
		wantRung(t, own, 3)
		if number == 3 {
			viewers[r.Decision(got).Viewer], viewers[r.Decision(own).Viewer] = true, true
		}
	}
	r.Client = second
	equal(t, "viewers", len(viewers), 2)
}

func TestLateOriginIsLeftForASubstituteAndMeasuredAgain(t *testing.T) {
	t.Parallel()
	for name, sendsHead := range map[string]bool{"no head": false, "no body": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			recovered := make(chan struct{})
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				if q.URL.Path == segment(1, 2) {
					if sendsHead {
						w.(http.Flusher).Flush()
					}
					<-recovered
				}
				titles().ServeHTTP(w, q)
			}, policy("a3c"))
			r.Warm(synth.ManifestPath(0), segment(0, 0), segment(1, 1), segment(2, 1))
			r.Get(segment(0, 0), browser...) // from which it steps up, as an automatic player does
			got := r.Get(segment(1, 2), browser...)
			close(recovered)
			wantRung(t, got, 1)
			contains(t, "the reason", r.Decision(got).Reason, "late")
			wantRung(t, r.Get(segment(1, 2), "User-Agent", "another"), 2)
			equal(t, "fetches", len(r.Origin.Requests(segment(1, 2))), 1)
		})
	}
}

func TestLateOriginIsWaitedForIfNothingMayStandIn(t *testing.T) {
	t.Parallel()
	r := edgetest.Start(t, shaper.ConstantLink(0).Handler(titles(), 1500e6, nil), policy("a3c"))
	r.Warm(synth.ManifestPath(0), segment(1, 3))
	got := r.Get(segment(1, 0), browser...)
	wantRung(t, got, 0)
	equal(t, "fetches", len(r.Origin.Requests(segment(1, 0))), 1)
}

func TestOriginsRefusalHoldsForSubstitutes(t *testing.T) {
	t.Parallel()
	for name, as := range map[string]func(plan, path string) (string, []string){
		"cookie": func(plan, path string) (string, []string) { return path, []string{"Cookie", "plan=" + plan} },
		"header": func(plan, path string) (string, []string) { return path, []string{"X-Token", plan} },
		"query":  func(plan, path string) (string, []string) { return path + "?t=" + plan, []string{} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				if strings.Contains(q.URL.Path, "/3/") && strings.HasSuffix(q.URL.Path, ".m4s") &&
					!strings.Contains(fmt.Sprint(q.Header, q.URL), "gold") {
					w.WriteHeader(http.StatusForbidden)
					return
				}
				titles().ServeHTTP(w, q)
			}, policy("highest"), func(c *config) { c.IgnoredParameters = []string{"t"} })
			get := func(plan, path string) reply {
				target, fields := as(plan, path)
				return r.Get(target, fields...)
			}
			r.Get(synth.ManifestPath(0))
			for number := range 6 {
				get("gold-1", segment(number, 3))
			}
			refused := get("basic", segment(1, 0))
			wantRung(t, refused, 0)
			contains(t, "the rules", fmt.Sprint(r.Decision(refused).BoundBy), "entitlement")
			wantRung(t, r.Get(segment(2, 0)), 0)
			wantRung(t, get("gold-2", segment(3, 0)), 3)
			r.Origin.Kill()
			equal(t, "in a failover", get("other", segment(4, 0)).Status, 502)
			wantRung(t, get("gold-2", segment(5, 0)), 3)
		})
	}
}

func TestOnlyTheViewersOwnPrivateManifestCounts(t *testing.T) {
	t.Parallel()
	var version atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path != synth.ManifestPath(0) {
			titles().ServeHTTP(w, q)
			return
		}
		text := strings.Replace(string(titles().Manifest(0)), `"100000"`, fmt.Sprintf(`"%d"`, 100000+version.Add(1)), 1)
		if q.URL.RawQuery == "" && q.Header.Get("X-Plan") == "basic" {
			text = strings.Replace(text, `<Representation id="3" bandwidth="800000"/>`, "", 1)
		}
		w.Header().Set("Cache-Control", "private")
		_, _ = io.WriteString(w, text)
	}, policy("highest"))
	r.Get(synth.ManifestPath(0), "User-Agent", "shared", "X-Plan", "basic")
	for range 20 { // so many that the basic one is forgotten
		r.Get(synth.ManifestPath(0), "User-Agent", "shared")
	}
	r.Get(synth.ManifestPath(0), "User-Agent", "premium")
	r.Warm(segment(1, 3), segment(2, 3), segment(3, 3), segment(4, 3))
	wantRung(t, r.Get(segment(1, 2), "User-Agent", "shared"), 2)
	wantRung(t, r.Get(segment(2, 2), "User-Agent", "stranger"), 2)
	wantRung(t, r.Get(segment(3, 2), "User-Agent", "premium"), 3)
	r.Stop()
	r.Run()
	wantRung(t, r.Get(segment(4, 2), "User-Agent", "shared"), 2)
}

func TestCachesDownstreamKeepNothingThatCouldBreakAPicture(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("X-Accel-Expires", "600")
		w.Header().Set("Last-Modified", "Mon, 06 May 2019 12:00:00 GMT")
		titles().ServeHTTP(w, q)
	}, edgetest.Closest, func(c *config) { c.ExcludeAgents = regexp.MustCompile("^tv$") })
	r.Warm(synth.ManifestPath(0), segment(3, 1))
	fields := func(got reply) string {
		return fmt.Sprint(got.Header["Cache-Control"], got.Header["X-Accel-Expires"], got.Header["Surrogate-Control"],
			got.Header["Cdn-Cache-Control"], len(got.Header["Last-Modified"]))
	}
	equal(t, "a virtual hit", fields(r.Get(segment(3, 2))), "[no-store] [0] [no-store] [no-store] 0")
	bare := r.Get(segment(3, 1), "User-Agent", "tv")
	equal(t, "without parameter sets", fields(bare), "[private, no-cache] [0] [no-store] [no-store] 0")
	whole := r.Get(segment(3, 1), "If-None-Match", bare.Header.Get("Etag"))
	equal(t, "with them", fmt.Sprint(whole.Status, fields(whole)), "200[max-age=86400] [600] [] [] 1")
}

func TestRangeBehindABufferingProxyNeverJoinsTwoRenditions(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest)
	proxy := []string{"Via", "1.1 proxy"}
	r.Warm(segment(3, 0), segment(4, 0))
	for number := 3; number <= 4; number++ {
		got := r.Get(segment(number, 2), proxy...) // the proxy has it all, so the edge sees no break
		equal(t, "the virtual hit", got.CacheStatus()+got.Header.Get("Accept-Ranges"), edgetest.Virtual)
		r.Warm(segment(number, 2))
	}
	equal(t, "resumed from another address",
		r.Get(segment(3, 2), with(proxy, "Range", "bytes=500-", "User-Agent", "moved")...).Status, 200)
	again := r.Get(segment(4, 2), proxy...)
	equal(t, "asked for whole by a proxy that would cut the range",
		again.Header.Get("Cache-Control")+again.Header.Get("Accept-Ranges"), "no-store")
}

func TestTitlesWithHashListsAreNeverChanged(t *testing.T) {
	t.Parallel()
	for prefix, list := range map[string]string{
		"/static/streaming-playlists/hls": "/favicon.ico",
		"/bucket":                         "/bucket/title-0/8a1f-segments-sha256.json",
	} {
		r := edgetest.Start(t, http.StripPrefix(prefix, titles()), edgetest.Closest)
		r.Get(prefix + synth.ManifestPath(0))
		r.Get(list)
		r.Warm(prefix + segment(3, 1))
		got := r.Get(prefix + segment(3, 2))
		equal(t, "the origin's bytes", bytes.Equal(got.Body, titles().Segment(synth.Label{Segment: 3, Rung: 2})), true)
		contains(t, "the reason", r.Decision(got).Reason, "hashes")
	}
}

func TestViewerWhoHadAVirtualHitGetsParameterSetsWhateverComesLater(t *testing.T) {
	t.Parallel()
	open := bytes.Replace(titles().Segment(synth.Label{Segment: 6, Rung: 2}), []byte("\x65synth"), []byte("\x41synth"),
		1)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(6, 2) {
			serving(open)(w, q)
			return
		}
		titles().ServeHTTP(w, q)
	}, edgetest.Closest)
	r.Warm(synth.ManifestPath(0), segment(3, 1), segment(7, 1))
	wantRung(t, r.Get(segment(3, 2)), 1)
	equal(t, "it grew", len(r.Get(segment(6, 2)).Body) > len(open), true)
	wantBody(t, r.Get(segment(6, 2), "User-Agent", "another"), 200, open)
	wantRung(t, r.Get(segment(7, 2)), 2)
}
