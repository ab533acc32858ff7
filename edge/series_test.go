package edge_test

import (
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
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
		c.Policy = "exact"
		c.Series.Episodes = "/title-{episode}/manifest.mpd"
		c.Series.BackhaulMbps = backhaulMbps
		c.Series.Opening = 10e9
	}}, adjust...)...)
}

// watchEpisode starts at the lowest rendition and settles at the third. It returns how many responses were hits.
func watchEpisode(r *rig, episode int) (hits int) {
	paths := []string{
		synth.ManifestPath(episode), synth.Label{Title: episode}.InitPath(), synth.Label{Title: episode}.Path(),
		synth.Label{Title: episode, Rung: 2}.InitPath(),
	}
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

func TestEpisodeIsFetchedWithThisViewersQueries(t *testing.T) {
	t.Parallel()
	r := startShow(t, 2)
	r.Get("/large")
	r.Get("/large?again")
	edgetest.Eventually(t, "the load to be counted", func() bool { return r.Status().Prefetch.ForecastLoad > 0.1 })
	r.Get(synth.ManifestPath(1)+"?token=alice", "User-Agent", "alice")
	r.Get(synth.ManifestPath(1)+"?token=bob", "User-Agent", "bob")
	for number := range 3 {
		r.Get(synth.Label{Title: 1, Segment: number}.Path()+"?added", "User-Agent", "alice")
	}
	edgetest.Eventually(t, "the next episode", func() bool { return len(r.Origin.Requests("/title-2/0/1.m4s")) > 0 })
	equal(t, "the manifest's query", r.Origin.Requests(synth.ManifestPath(2))[0].URL.RawQuery, "token=alice")
	equal(t, "a segment's query", r.Origin.Requests("/title-2/0/1.m4s")[0].URL.RawQuery, "added")
}

func TestHLSEpisodeComesWithAudioAndSubtitles(t *testing.T) {
	t.Parallel()
	const master = `#EXTM3U
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="text.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="audio.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="de",URI="dubbed.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=100000,AUDIO="a",SUBTITLES="s"
video.m3u8
`
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		switch name, isPlaylist := strings.CutSuffix(path.Base(q.URL.Path), ".m3u8"); {
		case name == "master":
			fmt.Fprint(w, master)
		case isPlaylist:
			fmt.Fprintf(w, "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n%[1]s0.ts\n#EXTINF:2,\n%[1]s1.ts\n"+
				"#EXTINF:2,\n%[1]s2.ts\n#EXT-X-ENDLIST\n", name)
		case name == "large":
			_, _ = w.Write(make([]byte, 8e6))
		default:
			_, _ = w.Write(make([]byte, 1000))
		}
	}, func(c *config) {
		c.Policy, c.Series.Episodes, c.Series.BackhaulMbps = "exact", "/e{episode}/master.m3u8", 2
	})
	r.Get("/large")
	edgetest.Eventually(t, "the load to be counted", func() bool { return r.Status().Prefetch.ForecastLoad > 0.1 })
	for _, name := range []string{"master.m3u8", "video.m3u8", "video0.ts", "video1.ts", "video2.ts"} {
		r.Get("/e1/" + name)
	}
	for _, name := range []string{"video", "audio", "text"} {
		edgetest.Eventually(t, name, func() bool { return len(r.Origin.Requests("/e2/"+name+"2.ts")) == 1 })
	}
	equal(t, "requests for the second language", len(r.Origin.Requests("dubbed")), 0)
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
	contains(t, "the first choice", strings.Join(decisions.Explain(&r.Decisions(3, episodeChoices)[0]), " "),
		"fetching /title-2/manifest.mpd")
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
