package edge_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var anyDecision decisions.Filter

func TestVirtualHitIsMarkedAndLogged(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest)
	r.Warm(segment(3, 1))
	got := r.Get(segment(3, 2)+"?CMCD=bl%3D7500%2Csid%3D%22abc%22", "X-Request-Id", "mine-1")
	wantRung(t, got, 1)
	for name, want := range map[string]string{
		"Cache-Status":  edgetest.Virtual,
		"Cache-Control": "no-store",
		"CMSD-Static":   "br=200",
		"Etag":          "",
		"Last-Modified": "",
	} {
		equal(t, name, strings.Join(got.Header.Values(name), ","), want)
	}
	equal(t, "fetches of the requested rendition", len(r.Origin.Requests(segment(3, 2))), 0)
	d := r.Decision(got)
	equal(t, "record",
		fmt.Sprintln(d.RequestID, d.Viewer, d.Title, d.Segment, d.PositionSec, d.Action, d.RequestedKbps, d.ServedKbps,
			d.CachedKbps, d.BufferSec, d.Policy),
		"mine-1 abc /title-0/manifest.mpd 2/3.m4s 6 virtual 400 200 [200] 7.5 closest\n")
	equal(t, "outcome", fmt.Sprint(d.Outcome.Bytes, d.Outcome.Complete), fmt.Sprint(len(got.Body), true))
	if strings.Contains(d.Address, "127") && strings.Contains(d.Address, ".") {
		t.Errorf("the address %s is not hashed", d.Address)
	}
}

func TestExactPolicyAndControlsAreByteForByte(t *testing.T) {
	t.Parallel()
	for reason, adjust := range map[string]func(*config){
		"the policy is exact":        func(c *config) { c.Policy = "exact" },
		"shadow mode":                func(c *config) { c.Shadow = true },
		"its user agent is excluded": func(c *config) { c.ExcludeAgents = regexp.MustCompile("^(Go|quic-go)") },
		"its path is excluded":       func(c *config) { c.ExcludePaths = regexp.MustCompile("^/title-0/") },
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			r := startTitles(t, edgetest.Closest, adjust)
			r.Warm(segment(3, 1))
			miss, original := r.Get(segment(3, 2)), titles().Segment(synth.Label{Segment: 3, Rung: 2})
			wantBody(t, miss, 200, original)
			wantBody(t, r.Get(segment(3, 2)), 200, original)
			d := r.Decision(miss)
			equal(t, "reason", d.Reason, reason)
			if reason == "shadow mode" {
				equal(t, "shadow",
					fmt.Sprint(d.Action, d.ServedKbps, d.ChosenKbps, d.Observation.Options[1].Probability),
					"fetch400 200 1")
			}
		})
	}
}

func TestLimitsOnASubstitute(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest, func(c *config) { c.MaxStepUp, c.MaxStepDown = 1, 0 })
	for number, c := range []struct {
		cached, served int
		query          string
		fields         []string
	}{
		{2, 2, "", nil}, {3, 1, "", nil}, {0, 1, "", nil},
		{2, 1, "", []string{"CMCD-Object", "tb=200"}}, {2, 2, "", []string{"CMCD-Object", "tb=400"}},
		{2, 1, "?CMCD=v%3D2%2Ctb%3D(800)%2Ctpb%3D(200%3Bv)", nil},
		{2, 2, "?CMCD=tb%3D200", []string{"CMCD-Request", "bl=1"}},
		{2, 1, "?token=other", nil},
		{2, 1, "", []string{"If-None-Match", `"x"`}}, {2, 1, "", []string{"Cache-Control", "no-transform"}},
	} {
		r.Warm(segment(number, c.cached))
		wantRung(t, r.Get(segment(number, 1)+c.query, c.fields...), c.served)
	}
	r.Warm(segment(20, 2) + "?token=a")
	wantRung(t, r.Get(segment(20, 1)+"?token=a"), 2)
}

// edited serves the titles with one change to the first manifest.
func edited(old, replacement string) http.HandlerFunc {
	return func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path != synth.ManifestPath(0) || q.URL.RawQuery == "plain" {
			titles().ServeHTTP(w, q)
			return
		}
		_, _ = w.Write(bytes.Replace(titles().Manifest(0), []byte(old), []byte(replacement), 1))
	}
}

func TestNeverSubstituted(t *testing.T) {
	t.Parallel()
	const template, asked = "<SegmentTemplate", `id="2"`
	for name, change := range map[string][2]string{
		"audio": {`mimeType="video/mp4" codecs="avc1.42c00c"`, `mimeType="audio/mp4" codecs="mp4a.40.2"`},
		"text":  {`mimeType="video/mp4" codecs="avc1.42c00c"`, `mimeType="application/mp4" codecs="stpp"`},
		"trick play": {
			template, `<EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode" value="1"/>` + template,
		},
		"encrypted":     {template, `<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011"/>` + template},
		"another codec": {asked, asked + ` codecs="hvc1.1.6.L93.B0"`},
		"another range": {
			`"400000"/>`,
			`"400000"><EssentialProperty schemeIdUri="urn:mpeg:mpegB:cicp:TransferCharacteristics" ` +
				`value="16"/></Representation>`,
		},
		"no key frame": {`startWithSAP="1"`, `startWithSAP="3"`},
		"unreadable":   {"<MPD", "<Other"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, edited(change[0], change[1]), edgetest.Closest)
			r.Warm(synth.ManifestPath(0), segment(3, 1))
			wantBody(t, r.Get(segment(3, 2)), 200, titles().Segment(synth.Label{Segment: 3, Rung: 2}))
		})
	}
	t.Run("init", func(t *testing.T) {
		r := startTitles(t, edgetest.Closest)
		r.Warm("/title-0/1/init.mp4")
		got := r.Get("/title-0/2/init.mp4")
		wantBody(t, got, 200, synth.Init())
		contains(t, "status", got.CacheStatus(), "uri-miss")
	})
	t.Run("not in this viewer's manifest", func(t *testing.T) {
		r := start(t, edited(`<Representation id="3" bandwidth="800000"/>`, ""), edgetest.Closest)
		r.Get(synth.ManifestPath(0), "User-Agent", "basic")
		r.Get(synth.ManifestPath(0)+"?plain", "User-Agent", "premium")
		r.Warm(segment(3, 3), segment(4, 3), segment(5, 3))
		wantRung(t, r.Get(segment(3, 2), "User-Agent", "basic"), 2)
		wantRung(t, r.Get(segment(4, 2), "User-Agent", "unknown"), 2)
		wantRung(t, r.Get(segment(5, 2), "User-Agent", "premium"), 3)
	})
	for _, field := range [][2]string{
		{"Cache-Control", "no-transform"},
		{"Cache-Control", "max-age=0"},
		{"Vary", "User-Agent"},
	} {
		t.Run("origin says "+field[1], func(t *testing.T) {
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				if q.URL.Path == segment(3, 1) {
					serving(titles().Segment(synth.Label{Segment: 3, Rung: 1}), field[:]...)(w, q)
					return
				}
				titles().ServeHTTP(w, q)
			}, edgetest.Closest)
			r.Warm(synth.ManifestPath(0), segment(3, 1))
			wantRung(t, r.Get(segment(3, 2)), 2)
		})
	}
}

func TestSegmentsAreMatchedByTimeNotNumber(t *testing.T) {
	t.Parallel()
	shifted := edited(`"200000"/>`,
		`"200000"><SegmentTemplate startNumber="100" media="late/$Number$.m4s"/></Representation>`)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if number := 0; strings.Contains(q.URL.Path, "/late/") {
			_, _ = fmt.Sscanf(q.URL.Path, "/title-0/late/%d.m4s", &number)
			q.URL.Path = segment(number-100, 1)
		}
		shifted(w, q)
	}, edgetest.Closest)
	r.Warm(synth.ManifestPath(0), "/title-0/late/103.m4s")
	label, _ := synth.ReadLabel(r.Get(segment(3, 2)).Body)
	equal(t, "served", label, synth.Label{Segment: 3, Rung: 1})
}

func TestRangeContinuesTheSameBytes(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest)
	r.Warm(segment(3, 0))
	virtual := r.Get(segment(3, 2))
	r.Warm(segment(3, 2))
	exact := r.Get(segment(3, 2), "User-Agent", "other")
	equal(t, "HEAD", r.Do("HEAD", segment(3, 2)).Header.Get("Content-Length"), fmt.Sprint(len(exact.Body)))
	for _, from := range []int{1, 30, 110, 125, 160, 20000} {
		wantBody(t, r.Get(segment(3, 2), "Range", fmt.Sprintf("bytes=%d-", from)), 206, virtual.Body[from:])
		wantBody(t, r.Get(segment(3, 2), "Range", fmt.Sprintf("bytes=%d-%d", from, from+20), "User-Agent", "other"),
			206, exact.Body[from:from+21])
	}
	if _, err := r.PurgeURL(segment(3, 0)); err != nil {
		t.Fatal(err)
	}
	wantBody(t, r.Get(segment(3, 2), "Range", "bytes=500-"), 200, exact.Body)
}

func TestViewersAreToldApart(t *testing.T) {
	t.Parallel()
	for trusted, want := range map[string]int{"127.0.0.0/8": 5, "10.0.0.0/8": 4} {
		r := startTitles(t, func(c *config) { c.TrustedProxies = []netip.Prefix{netip.MustParsePrefix(trusted)} })
		r.Get(synth.ManifestPath(1))
		r.Get(synth.Label{Title: 1}.Path())
		for number, fields := range [][]string{
			{"User-Agent", "tv"},
			{"CMCD-Session", `sid="s"`},
			nil,
			nil,
			{"X-Forwarded-For", "1.1.1.1, 192.0.2.1"},
			{"X-Forwarded-For", "192.0.2.1"},
		} {
			r.Get(segment(number, 0), fields...)
		}
		viewers := map[string]bool{}
		for _, d := range r.Decisions(7, anyDecision) {
			viewers[d.Viewer] = true
		}
		equal(t, "viewers when trusting "+trusted, len(viewers), want)
	}
}
