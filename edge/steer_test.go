package edge_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// congested has rung 1 cached behind an origin that takes longer over a segment than it plays. Its viewer has asked for
// the top once, and has a full buffer.
func congested(
	t *testing.T, userAgent string, adjust ...func(*config),
) (r *rig, slow *atomic.Bool, ask func(number int) reply) {
	t.Helper()
	slow = &atomic.Bool{}
	catalogue := &synth.Catalogue{LadderKbps: []float64{100, 200, 400, 800}, SegmentSec: 0.5, Segments: []int{200}}
	r = start(t, func(w http.ResponseWriter, q *http.Request) {
		if slow.Load() && strings.HasSuffix(q.URL.Path, ".m4s") {
			time.Sleep(700 * time.Millisecond)
		}
		catalogue.ServeHTTP(w, q)
	}, append([]func(*config){policy("a3c")}, adjust...)...)
	for number := range 100 {
		r.Warm(segment(number, 1))
	}
	fields := []string{"User-Agent", userAgent, "CMCD-Request", "bl=20000"}
	r.Get(synth.ManifestPath(0), fields...)
	for number := range 34 {
		r.Get(segment(number, 1), fields...)
	}
	slow.Store(true)
	r.Get(segment(34, 3), fields...)
	return r, slow, func(number int) reply { return r.Get(segment(number, 1), fields...) }
}

func TestUntriedPlayerIsSteeredUntilTheBackhaulHasRoom(t *testing.T) {
	r, slow, ask := congested(t, "SomeTV/1.0")
	got := ask(35)
	wantBody(t, got, http.StatusOK, r.Get(r.Origin.URL+segment(35, 1)).Body)
	equal(t, "header", got.Header.Get("CMSD-Dynamic")+" "+got.Header.Get("Cache-Control"),
		`"nearhit";mb=399 private, no-cache`)
	d := r.Decision(got)
	s := d.Steering
	if s == nil || s.TargetKbps != 200 || s.HeldSec < 0.3 || d.Outcome.Seconds < s.HeldSec ||
		d.Kind() != "steered hit" {
		t.Fatalf("%+v, steered as %+v", d, s)
	}
	contains(t, "explain", string(r.Get(fmt.Sprint(r.AdminURL, "/api/v1/decisions/", d.ID)).Body),
		"too slow for 400 kbit/s")
	if next := r.Decision(ask(36)); next.Steering.Observation.AccessMbps < 3 {
		t.Errorf("after a paced response, the link is taken to carry %.2f Mbit/s", next.Steering.Observation.AccessMbps)
	}
	slow.Store(false)
	number := 36
	edgetest.Eventually(t, "the limit to be lifted", func() bool {
		number++
		got = ask(number)
		return got.Header.Get("CMSD-Dynamic") == `"nearhit";mb=1000000`
	})
	if d := r.Decision(got); d.Steering != nil || number > 90 {
		t.Errorf("segment %d: %+v", number, d.Steering)
	}
}

func TestWhoIsNotSteered(t *testing.T) {
	t.Parallel()
	for name, adjust := range map[string]func(*config){
		"recorder":   func(c *config) { c.RecorderAgents = regexp.MustCompile("TV") },
		"excluded":   func(c *config) { c.ExcludeAgents = regexp.MustCompile("TV") },
		"turned off": func(c *config) { c.Steer = false },
		"shadow":     func(c *config) { c.Shadow = true },
		"exact":      policy("exact"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, _, ask := congested(t, "SomeTV/1.0", adjust)
			got := ask(35)
			s := r.Decision(got).Steering
			if got.Header.Get("CMSD-Dynamic") != "" || (s != nil) != (name == "shadow") || (s != nil && s.HeldSec > 0) {
				t.Errorf("%v, steered as %+v", got.Header, s)
			}
		})
	}
}

func TestTriedPlayerIsSteeredWhenSubstitutionIsOff(t *testing.T) {
	t.Parallel()
	r, _, ask := congested(t, browser[1], func(c *config) { c.Substitute = false })
	got := ask(35)
	wantBody(t, got, http.StatusOK, r.Get(r.Origin.URL+segment(35, 1)).Body)
	equal(t, "header", got.Header.Get("CMSD-Dynamic"), `"nearhit";mb=399`)
}

func TestLimitIsLiftedAfterARestartAndInA304(t *testing.T) {
	t.Parallel()
	const lifted, tv = `"nearhit";mb=1000000`, "Mozilla/5.0 (SMART-TV; Linux; Tizen 6.0) TV Safari/537.36"
	r := startTitles(t, policy("exact"))
	equal(t, "a browser, which may have one from before",
		r.Get(segment(3, 1), "User-Agent", tv).Header.Get("CMSD-Dynamic"), lifted)
	tag := r.Get(segment(3, 1), "User-Agent", "app/1").Header.Get("Etag")
	again := r.Get(segment(3, 1), "User-Agent", "app/1", "If-None-Match", tag)
	equal(t, "a stored response", fmt.Sprint(again.Status, again.Header.Get("CMSD-Dynamic")), "304"+lifted)
}

func TestMedia3IsKeptWaitingUntilItsBufferLetsItStepDown(t *testing.T) {
	t.Parallel()
	const app = "app/1 (Linux;Android 14) AndroidXMedia3/1.11.0"
	r, _, ask := congested(t, app)
	equal(t, "wait at the wanted rung", r.Decision(ask(35)).Steering.WaitSec, 0)
	r.Warm(segment(36, 2))
	began := time.Now()
	response, err := r.Open(http.MethodGet, segment(36, 2), "User-Agent", app, "CMCD-Request", "bl=50000")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if waited := time.Since(began); waited < 500*time.Millisecond {
		t.Errorf("the header came after %s", waited)
	}
}
