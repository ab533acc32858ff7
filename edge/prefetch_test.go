package edge_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func prefetching(mode string) func(*config) { return func(c *config) { c.Prefetch = mode } }

func awaitObjects(t *testing.T, r *rig, count int) {
	t.Helper()
	edgetest.Eventually(t, fmt.Sprint(count, " objects"), func() bool { return r.Status().Objects >= count })
}

func TestPrefetchHasTheViewersKeyAndToken(t *testing.T) {
	for _, mode := range []string{"next", "predict"} {
		r := startTitles(t, prefetching(mode), func(c *config) {
			c.Policy = "exact"
			c.IgnoredParameters = []string{"token"}
		})
		r.Get(segment(4, 1) + "?token=a")
		awaitObjects(t, r, 3)
		equal(t, "the prefetch's query", r.Origin.Requests("/5.m4s")[0].URL.RawQuery, "token=a")
		got := r.Get(segment(5, 1) + "?token=b")
		equal(t, "the next request", got.CacheStatus(), "nearhit;hit")
		edgetest.Eventually(t, "its bytes to count as used", func() bool {
			return r.Status().Prefetch.UsedBytes == int64(len(got.Body))
		})
	}
}

func TestPrefetchFollowsOnlyAHintThatTheManifestConfirms(t *testing.T) {
	r := startTitles(t, prefetching("next"), func(c *config) { c.Policy = "exact" })
	for i, hint := range []string{"../2/20.m4s", "/secret", "http://elsewhere.invalid/title-0/1/9.m4s", "999.m4s"} {
		r.Get(segment(2*i, 1) + "?CMCD=" + url.QueryEscape(`nor="`+hint+`"`))
		awaitObjects(t, r, 3+2*i)
	}
	r.Get(segment(29, 1)) // the last
	r.Get(segment(10, 1), "User-Agent", "another")
	awaitObjects(t, r, 12)
	var asked []string
	for _, q := range r.Origin.Requests("") {
		asked = append(asked, strings.TrimPrefix(strings.TrimSuffix(q.URL.Path, ".m4s"), "/title-0/"))
	}
	slices.Sort(asked) // a prefetch may overtake its request
	equal(t, "fetched", strings.Join(asked, " "), "1/0 1/10 1/11 1/2 1/29 1/3 1/4 1/5 1/6 1/7 2/20 manifest.mpd")
}

func TestNothingIsPrefetchedForAViewerWhoWasGivenAnotherRung(t *testing.T) {
	for _, mode := range []string{"next", "predict"} {
		r := startTitles(t, prefetching(mode), policy("closest"))
		r.Get(segment(4, 0), "User-Agent", "first")
		awaitObjects(t, r, 7) // the manifest, four init segments, that segment and the next
		wantRung(t, r.Get(segment(5, 1)), 0)
		r.Get(segment(20, 0), "User-Agent", "last") // requests are planned in order
		edgetest.Eventually(t, "the last viewer's prefetch", func() bool {
			return len(r.Origin.Requests("/21.m4s")) > 0
		})
		for _, q := range r.Origin.Requests("/6.m4s") {
			if q.Header.Get("Range") == "" { // a sample of a rendition is no prefetch
				t.Errorf("%s prefetched %s", mode, q.URL)
			}
		}
	}
}

func TestPrefetchStopsAtTheLiveEdge(t *testing.T) {
	t.Parallel()
	catalogue := titles()
	catalogue.SegmentSec = 600
	catalogue.SizeBytes = func(int, int, int) int64 { return 5000 }
	live := fmt.Sprintf(`type="dynamic" availabilityStartTime=%q`,
		time.Now().Add(-35*time.Minute).UTC().Format(time.RFC3339))
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == synth.ManifestPath(0) {
			_, _ = w.Write(bytes.Replace(catalogue.Manifest(0), []byte(`type="static"`), []byte(live), 1))
			return
		}
		catalogue.ServeHTTP(w, q)
	}, prefetching("next"), func(c *config) { c.Policy = "exact" })
	r.Get(synth.ManifestPath(0))
	r.Get(segment(2, 0)) // the newest
	r.Get(segment(0, 0), "User-Agent", "another")
	awaitObjects(t, r, 3) // the live manifest is not among them
	equal(t, "requests for the segment that is being made", len(r.Origin.Requests(segment(3, 0))), 0)
}

func TestViewerWhoJoinsAFailedPrefetchGetsAFreshAttempt(t *testing.T) {
	t.Parallel()
	var tried atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == segment(1, 0) && !tried.Swap(true) {
			time.Sleep(500 * time.Millisecond)
			http.NotFound(w, q)
			return
		}
		titles().ServeHTTP(w, q)
	}, prefetching("next"))
	r.Get(synth.ManifestPath(0))
	r.Get(segment(0, 0))
	edgetest.Eventually(t, "the prefetch", tried.Load)
	equal(t, "status", r.Get(segment(1, 0)).Status, http.StatusOK)
}

func TestNothingIsPrefetchedThatCannotBeStored(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.UserAgent() == "private" {
			w.Header().Set("Set-Cookie", "a=b")
		}
		titles().ServeHTTP(w, q)
	}, prefetching("next"), func(c *config) { c.Policy = "exact" })
	r.Get(synth.ManifestPath(0))
	for _, number := range []int{0, 10} {
		r.Get(segment(number, 0), "User-Agent", "private")
	}
	r.Get(segment(20, 0))
	awaitObjects(t, r, 3)
	equal(t, "prefetches after a private response", len(r.Origin.Requests(segment(11, 0))), 0)
}

func TestRadioReportReachesTheLog(t *testing.T) {
	t.Parallel()
	r := startTitles(t)
	for report, want := range map[string]int{
		`{"address": "127.0.0.1", "rsrp_dbm": -97}`: http.StatusNoContent,
		`{}`: http.StatusBadRequest,
	} {
		response, err := r.Client.Post(r.AdminURL+"/api/v1/radio", "application/json", strings.NewReader(report))
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.Copy(io.Discard, response.Body)
		response.Body.Close()
		equal(t, report, response.StatusCode, want)
	}
	if radio := r.Decision(r.Get(segment(0, 0))).Radio; radio == nil || *radio.RSRPDBm != -97 || radio.MCS != nil {
		t.Errorf("%+v", radio)
	}
}
