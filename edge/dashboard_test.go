package edge_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

type board struct {
	Points   []decisions.Point
	Titles   []catalog.TitleReport
	Problems []admin.Problem
}

func ask(t *testing.T, r *rig, route string) (b board) {
	t.Helper()
	if err := json.Unmarshal(r.Get(r.AdminURL+"/api/v1/"+route).Body, &b); err != nil {
		t.Fatal(err)
	}
	return b
}

func TestFiguresAgreeWithTheOriginsOwnCountAcrossARestart(t *testing.T) {
	t.Parallel()
	var sentBytes atomic.Int64
	r := edgetest.Start(t,
		shaper.ConstantLink(0).Handler(titles(), 0, func(sizeBytes int) { sentBytes.Add(int64(sizeBytes)) }),
		edgetest.Closest)
	r.Get(synth.ManifestPath(0))
	for number := range 30 {
		r.Warm(segment(number, 0), segment(number, 1))
	}
	for _, viewer := range []string{"a", "b"} {
		r.Get(segment(0, 2), "User-Agent", viewer)
	}
	watching := r.Status().Watching
	if watching < 2 || watching > 3 { // the warmer may have been counted in an earlier window
		t.Errorf("%d are watching", watching)
	}
	r.Stop()
	r.Run()
	for _, span := range []string{"5m", "168h"} {
		var backhaulBytes, segments, virtual int64
		for _, p := range ask(t, r, "timeline?span="+span).Points {
			backhaulBytes += p.BackhaulBytes
			segments = segments + p.Hits + p.Virtual + p.Fetches
			virtual += p.Virtual
		}
		equal(t, span, fmt.Sprint(backhaulBytes, segments, virtual), fmt.Sprint(sentBytes.Load(), 62, 2))
	}
	fetches := len(r.Origin.Requests("/"))
	lowest := ask(t, r, "titles").Titles[0].Sets[0].Renditions[0]
	if !lowest.Switchable || lowest.CachedSegments != 30 || len(r.Origin.Requests("/")) != fetches {
		t.Errorf("after the restart, and %d more fetches: %+v", len(r.Origin.Requests("/"))-fetches, lowest)
	}
}

func TestProblemsNameTheOriginTheErrorsAndWhatIsNotCached(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(1, 0) {
			w.Header().Set("Set-Cookie", "a=1")
		}
		titles().ServeHTTP(w, q)
	})
	r.Warm(synth.ManifestPath(0), segment(0, 0))
	equal(t, "problems at first", len(ask(t, r, "problems").Problems), 0)
	r.Get(segment(1, 0))
	r.Origin.Kill()
	r.Get(segment(2, 0))
	edgetest.Eventually(t, "four problems", func() bool { return len(ask(t, r, "problems").Problems) == 4 })
	for _, part := range []string{
		r.Origin.URL + "/ failed", "1 error (5xx)", "not being cached: " + synth.ManifestPath(0), "--ignore-set-cookie",
	} {
		contains(t, "the problems", fmt.Sprint(ask(t, r, "problems").Problems), part)
	}
}

func TestOriginThatRefusesEveryMissIsAProblemHoweverManyHitsThereAre(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	become(cut(0, true))
	r.Get("/film/0-0.ts")
	become(answering(http.StatusForbidden))
	for n := range 5 {
		for range 10 {
			r.Get("/film/0-0.ts")
		}
		r.Get(fmt.Sprintf("/other/%d.m3u8", n))
	}
	contains(t, "problems", problemsOf(r), "has refused all of its latest requests, the last with status 403")
	become(cut(0, true))
	r.Get("/film/0-1.ts")
	equal(t, "it is over", strings.Contains(problemsOf(r), "refused all"), false)
}

func TestOriginsWarningEndsWithoutAViewer(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	become(answering(http.StatusBadGateway))
	for n := range 3 {
		r.Get(fmt.Sprintf("/film/0-%d.ts", n))
	}
	contains(t, "problems", problemsOf(r), "origin-down")
	become(cut(0, true))
	edgetest.Eventually(t, "the warning to end", func() bool { return !strings.Contains(problemsOf(r), "origin-down") })
}

func TestTrialKeepsItsPairsAcrossARestartOfTheSamePolicy(t *testing.T) {
	t.Parallel()
	r := startTitles(t, func(c *config) { c.Trial, c.TrialPeriod, c.Guard = true, time.Second, false })
	edgetest.Eventually(t, "a pair", func() bool {
		for number := range 10 {
			r.Get(segment(number, 0))
		}
		return r.Status().Trial.Pairs > 0
	})
	r.Stop()
	r.Run()
	equal(t, "it has pairs", r.Status().Trial.Pairs > 0, true)
	r.Stop()
	r.Config.Policy = "rule"
	r.Run()
	equal(t, "pairs of another policy", r.Status().Trial.Pairs, 0)
}
