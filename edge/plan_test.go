package edge_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var tv = []string{"User-Agent", "SomeTV/1.0"}

// thinBackhaul is enough for one viewer of the second rung.
func thinBackhaul(c *config) { c.Policy, c.Series.BackhaulMbps = "a3c", 0.3 }

func planOf(r *rig) (report plan.Report) {
	_ = json.Unmarshal(r.Get(r.AdminURL+"/api/v1/plan").Body, &report)
	return report
}

// awaitPlan has a TV begin the first title, and waits until the plan has priced the backhaul.
func awaitPlan(t *testing.T, r *rig) {
	t.Helper()
	r.Get(synth.ManifestPath(0), tv...)
	for number := range 4 {
		r.Get(segment(number, 0), tv...)
	}
	edgetest.Eventually(t, "a plan", func() bool { return planOf(r).PricePerMbps > 0 })
}

func listedTo(r *rig, fields ...string) int {
	return strings.Count(string(r.Get(synth.ManifestPath(1), fields...).Body), "<Representation ")
}

func TestThePlanListsReadsAheadExplainsAndRemembers(t *testing.T) {
	t.Parallel()
	r := startTitles(t, thinBackhaul)
	equal(t, "rungs before anyone has watched", listedTo(r, tv...), 4)
	awaitPlan(t, r)
	if listed := listedTo(r, "User-Agent", "OtherTV/1.0"); listed < 1 || listed > 2 {
		t.Errorf("%d rungs are listed to a TV", listed)
	}
	contains(t, "the lowest rung", string(r.Get(synth.ManifestPath(1), tv...).Body), `bandwidth="100000"`)
	equal(t, "rungs for a browser, which is substituted", listedTo(r, browser...), 4)
	equal(t, "rungs for a recorder", listedTo(r, "User-Agent", "Lavf/60.3.100"), 4)

	d := r.Decision(r.Get(segment(4, 0), tv...))
	contains(t, "explain", string(r.Get(fmt.Sprint(r.AdminURL, "/api/v1/decisions/", d.ID)).Body), "the plan aimed at")
	edgetest.Eventually(t, "a read ahead", func() bool { return len(r.Origin.Requests("/6.m4s")) == 1 })
	read := r.Origin.Requests("/6.m4s")[0]
	equal(t, "what was read", read.URL.Path, segment(6, 0)) // it has asked for no more

	r.Stop()
	r.Run()
	titles := planOf(r).Titles
	if len(titles) != 1 || titles[0].Name != synth.ManifestPath(0) || titles[0].Viewings < 0.5 {
		t.Errorf("after a restart: %+v", titles)
	}
}

func TestReadsRunSideBySideAsFarAsTheBackhaulHasRoom(t *testing.T) {
	t.Parallel()
	const viewers, apart = 5, 6
	var held atomic.Int32
	release, origin := make(chan struct{}), titles()
	r := edgetest.Start(t, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if number, _ := strconv.Atoi(strings.TrimSuffix(path.Base(req.URL.Path), ".m4s")); number%apart == apart-1 {
			held.Add(1)
			select {
			case <-release:
			case <-req.Context().Done():
			}
		}
		origin.ServeHTTP(w, req)
	}), thinBackhaul, func(c *config) { c.Series.BackhaulMbps = 1.5 }) // a fetch counts as 0.48
	for v := range viewers {
		r.Get(synth.ManifestPath(v%2), "User-Agent", fmt.Sprint("SomeTV/", v))
	}
	for number := range 4 {
		for v := range viewers {
			r.Get(synth.Label{Title: v % 2, Segment: v*apart + number}.Path(), "User-Agent", fmt.Sprint("SomeTV/", v))
		}
		edgetest.Eventually(t, "a plan", func() bool { return number < 2 || planOf(r).PricePerMbps > 0 })
	}
	edgetest.Eventually(t, "three reads at once", func() bool { return held.Load() >= 3 })
	time.Sleep(100 * time.Millisecond)
	equal(t, "reads at once", held.Load(), 3)
	close(release)
	edgetest.Eventually(t, "the other reads", func() bool { return held.Load() == viewers })
}

func TestTheFirstViewerOfOneFormatHasThePlanThatTheOtherHasEarned(t *testing.T) {
	t.Parallel()
	formats := [][]string{{"/title-%d/manifest.mpd"}, {"/title-%d/master.m3u8", "/title-%d/0/list.m3u8"}}
	for i, watched := range formats {
		other := formats[1-i][0]
		t.Run(path.Base(other), func(t *testing.T) {
			t.Parallel()
			const viewers = 6
			r := start(t, bothFormats, thinBackhaul, func(c *config) { c.Series.BackhaulMbps = 1.4 })
			for v := range viewers {
				agent := []string{"User-Agent", fmt.Sprint("SomeTV/", v)}
				for _, manifest := range watched {
					r.Get(fmt.Sprintf(manifest, 0), agent...)
				}
				r.Get(segment(0, 0), agent...)
			}
			// Those six share their fetches, so the link is short only once someone watches something else.
			for _, manifest := range watched {
				r.Get(fmt.Sprintf(manifest, 2), tv...)
			}
			r.Get(synth.Label{Title: 2}.Path(), tv...)
			newcomers := 0 // each is another, because an app keeps the list that it was first sent
			listsTop := func(title int) bool {
				newcomers++
				listed := r.Get(fmt.Sprintf(other, title), "User-Agent", fmt.Sprint("OtherTV/", newcomers))
				return strings.Contains(string(listed.Body), "800000")
			}
			// On a busy machine the plan may come so late that they would no longer count as watching.
			number, askedAt := 0, time.Now()
			edgetest.Eventually(t, "a plan that leaves an unwatched title's top rung out", func() bool {
				if time.Since(askedAt) > 8*time.Second {
					number++
					askedAt = time.Now()
					for v := range viewers {
						r.Get(segment(number, 0), "User-Agent", fmt.Sprint("SomeTV/", v))
					}
					r.Get(synth.Label{Title: 2, Segment: number}.Path(), tv...)
				}
				return planOf(r).PricePerMbps > 0 && !listsTop(1)
			})
			equal(t, "the top rung of the watched title is listed", listsTop(0), true)
		})
	}
}

func TestAMasterPlaylistListsWhatTheMPDHasHadCached(t *testing.T) {
	t.Parallel()
	for _, rung := range []int{0, 3} {
		t.Run(fmt.Sprint("rung ", rung), func(t *testing.T) {
			t.Parallel()
			recorder := []string{"User-Agent", "Lavf/60.3.100"}
			r := start(t, bothFormats, policy("a3c"))
			r.Get(synth.ManifestPath(0), recorder...)
			for number := range 30 {
				r.Get(segment(number, rung), recorder...)
			}
			// only now, so that no plan sees half of it
			reconfigure(t, r, func(c *config) { c.Series.BackhaulMbps = 0.1 })
			r.Get(synth.ManifestPath(1), tv...)
			r.Get(synth.Label{Title: 1}.Path(), tv...)
			edgetest.Eventually(t, "a plan", func() bool { return planOf(r).PricePerMbps > 0 })
			master := string(r.Get("/title-0/master.m3u8", "User-Agent", "OtherTV/1.0").Body)
			equal(t, "the top rung is listed", strings.Contains(master, "800000"), rung == 3)
		})
	}
}

func TestAPlaylistIsFetchedToPairItOnlyWhereThereIsAnMPD(t *testing.T) {
	t.Parallel()
	r := start(t, bothFormats, thinBackhaul)
	for _, url := range []string{"/title-0/master.m3u8", "/title-0/0/list.m3u8", segment(0, 0)} {
		r.Get(url, tv...)
	}
	edgetest.Eventually(t, "a plan", func() bool { return planOf(r).PricePerMbps > 0 })
	r.Get("/title-1/master.m3u8", tv...)
	equal(t, "playlists fetched", len(r.Origin.Requests("/title-1/0/list.m3u8")), 0)
}

func TestThePlanChangesNothingForThoseWhoAreLeftAlone(t *testing.T) {
	t.Parallel()
	for name, adjust := range map[string]func(*config){
		"shadow": func(c *config) { c.Shadow = true },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := startTitles(t, thinBackhaul, adjust)
			awaitPlan(t, r)
			r.Get(segment(4, 0), tv...)
			edgetest.Eventually(t, "the next update", func() bool { return planOf(r).Titles[0].Viewings > 0.99 })
			equal(t, "rungs", listedTo(r, tv...), 4)
			equal(t, "segments fetched", len(r.Origin.Requests(".m4s")), 5)
		})
	}
}

func TestReadingAheadGoesOnAfterAPassingError(t *testing.T) {
	t.Parallel()
	var hasFailed atomic.Bool
	long := &synth.Catalogue{LadderKbps: titles().LadderKbps, SegmentSec: titles().SegmentSec, Segments: []int{200}}
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(6, 0) && !hasFailed.Swap(true) {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		long.ServeHTTP(w, q)
	}, thinBackhaul)
	awaitPlan(t, r)
	r.Get(segment(4, 0), tv...)
	edgetest.Eventually(t, "the read that fails", hasFailed.Load)
	number := 4
	edgetest.Eventually(t, "a later read", func() bool {
		time.Sleep(time.Second)
		number++
		return r.Get(segment(number, 0), tv...).CacheStatus() == "nearhit;hit" && number > 9
	})
}

func TestReplayingTheLogGivesItsChoices(t *testing.T) {
	t.Parallel()
	learned, _ := models.Policy("")
	for _, chooser := range []agent.Policy{learned, agent.DefaultRule()} {
		r, rng := startTitles(t, thinBackhaul, policy(chooser.Name())), rand.New(rand.NewPCG(1, 0))
		awaitPlan(t, r)
		const requests = 24
		for n := range requests { // each viewer asks twice, and so is never paced
			viewer := with([][]string{tv, browser}[n/2%2], "Cmcd-Session", fmt.Sprintf(`sid="%d"`, n/2))
			r.Get(segment(5+n%2, rng.IntN(4)), viewer...)
		}
		guided := 0
		replay := func(logged *agent.Observation, chosenKbps float64) {
			if logged == nil || len(logged.Options) < 2 {
				return
			}
			obs := *logged
			obs.Options = slices.Clone(logged.Options)
			equal(t, "the choice", obs.Options[chooser.Choose(&obs)].Kbps, chosenKbps)
			decisions.Round(&obs)
			equal(t, "the probabilities", fmt.Sprint(obs.Options), fmt.Sprint(logged.Options))
			if obs.AimKbps > 0 {
				guided++
			}
		}
		for _, d := range r.Decisions(requests, anyDecision) {
			replay(d.Observation, d.ChosenKbps)
			if d.Steering != nil {
				replay(d.Steering.Observation, d.Steering.TargetKbps)
			}
		}
		if guided < 5 {
			t.Errorf("only %d of %s's choices had a plan", guided, chooser.Name())
		}
	}
}
