package edge_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decisions"
	"github.com/nearhit/nearhit/internal/edgetest"
	"github.com/nearhit/nearhit/internal/synth"
)

// A show has eight episodes of ten segments, of which the first five are prefetched.
func startShow(t *testing.T, backhaulMbps float64, adjust ...func(*config)) *rig {
	t.Helper()
	show := titles()
	show.Segments = slices.Repeat([]int{10}, 8)
	return start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/large" {
			_, _ = w.Write(make([]byte, 4e6))
			return
		}
		show.ServeHTTP(w, q)
	}, append([]func(*config){func(c *config) {
		c.Policy, c.Series.Episodes, c.Series.BackhaulMbps, c.Series.Opening = "exact", "/title-{episode}/manifest.mpd", backhaulMbps, 10e9
	}}, adjust...)...)
}

// watchEpisode starts at the lowest rendition and settles at the third. It returns how many responses were hits.
func watchEpisode(r *rig, episode int) (hits int) {
	paths := []string{synth.ManifestPath(episode), synth.Label{Title: episode}.InitPath(), synth.Label{Title: episode}.Path(), synth.Label{Title: episode, Rung: 2}.InitPath()}
	for number := 1; number < 5; number++ {
		paths = append(paths, synth.Label{Title: episode, Segment: number, Rung: 2}.Path())
	}
	for _, path := range paths {
		if r.Get(path).CacheStatus() == "nearhit;hit" {
			hits++
		}
	}
	return hits
}

func awaitEpisode(t *testing.T, r *rig, episode int) {
	t.Helper()
	last := synth.Label{Title: episode, Segment: 4, Rung: 2}.Path()
	edgetest.Eventually(t, last, func() bool {
		return r.Do("HEAD", last, "Cache-Control", "only-if-cached", "User-Agent", "probe").Status == http.StatusOK
	})
}

var episodeChoices = decisions.Filter{Actions: []agent.Action{decisions.Prefetch}}

func TestThirdEpisodeStartsFromTheCacheAndLearningSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := startShow(t, 2, func(c *config) { c.CacheBytes = 12e6 })
	r.Get("/large") // some load, or a miss would cost nothing
	r.Get("/large?again")
	edgetest.Eventually(t, "the load to be counted", func() bool { return r.Status().Prefetch.ForecastLoad > 0.1 })
	equal(t, "hits in the first episode", watchEpisode(r, 1), 0)
	awaitEpisode(t, r, 2)
	watchEpisode(r, 2)
	awaitEpisode(t, r, 3)
	r.Decisions(2, episodeChoices)
	r.Stop()
	r.Run()
	equal(t, "lessons after the restart", r.Status().Prefetch.SeriesLessons, 1)
	for _, query := range []string{"a", "b", "c", "d"} { // more than the cache holds, and all of it used more often
		r.Get("/large?" + query)
		r.Get("/large?" + query)
	}
	equal(t, "hits in the third episode", watchEpisode(r, 3), 8)
	equal(t, "fetches beyond the opening", len(r.Origin.Requests("/5.m4s")), 0)
	contains(t, "the first choice", strings.Join(decisions.Explain(&r.Decisions(3, episodeChoices)[0]), " "), "fetching /title-2/manifest.mpd")
	equal(t, "lessons", r.Status().Prefetch.SeriesLessons, 2)
}

func TestNoEpisodeIsPrefetchedNearTheLoadLimit(t *testing.T) {
	t.Parallel()
	r := startShow(t, 0.115)
	r.Get("/large")
	edgetest.Eventually(t, "the load to be counted", func() bool { return r.Status().Prefetch.ForecastLoad > 0.9 })
	watchEpisode(r, 1)
	contains(t, "the choice", r.Decisions(1, episodeChoices)[0].Reason, "nothing is fetched")
	equal(t, "requests for the next episode", len(r.Origin.Requests("/title-2/")), 0)
}
