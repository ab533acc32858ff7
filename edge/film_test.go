package edge_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/serve/preload"
)

func filmOf(seed byte, sizeBytes int) []byte {
	return slices.Concat([]byte("\x00\x00\x00\x18ftypisom"), noise(seed, sizeBytes))
}

// wantFilm asks in the ways of Chrome, of Safari, of a download, and of a player that looks for the index at the end.
func wantFilm(t *testing.T, r *rig, path string, film []byte, fields ...string) {
	t.Helper()
	middle := len(film) / 2
	for byteRange, want := range map[string][]byte{
		"0-": film, "0-1": film[:2], "-1000": film[len(film)-1000:],
		fmt.Sprint(middle, "-"): film[middle:], fmt.Sprint(middle, "-", len(film)-2): film[middle : len(film)-1],
	} {
		wantBody(t, r.Get(path, append([]string{"Range", "bytes=" + byteRange}, fields...)...),
			http.StatusPartialContent, want)
	}
	wantBody(t, r.Get(path, fields...), http.StatusOK, film)
}

func TestAPreloadedFilmPlaysWithoutItsOrigin(t *testing.T) {
	t.Parallel()
	for path, sizeBytes := range map[string]int{
		"/long.mp4":  5 << 20,
		"/stream":    5 << 20,
		"/short.mp4": 50e3,
		"/clip":      2 << 20,
	} {
		t.Run(path, func(t *testing.T) {
			t.Parallel()
			film := filmOf(1, sizeBytes)
			origin := serving(film, "Etag", `"1"`, "Cache-Control", "public, no-cache")
			r := start(t, origin, func(c *config) { c.MaxObjectBytes = 4 << 20 })
			done := mustPreload(t, r, preload.Order{URL: path, Pin: true})
			equal(t, "stored bytes", done.StoredBytes, int64(len(film)))
			r.Origin.Kill()
			r.Stop()
			r.Run()
			mustPreload(t, r, preload.Order{URL: path, Verify: true})
			wantFilm(t, r, path, film)
		})
	}
}

func TestAPinnedFilmOutlastsANewVersionAndIsNeverSplicedWithIt(t *testing.T) {
	t.Parallel()
	first, second := filmOf(1, 3<<20), filmOf(2, 3<<20)
	r, become := fickle(t)
	become(serving(first, "Etag", `"1"`, "Cache-Control", "public, no-cache"))
	mustPreload(t, r, preload.Order{URL: "/a.mp4", Pin: true})
	become(serving(second, "Etag", `"2"`, "Cache-Control", "public, no-cache"))
	wantFilm(t, r, "/a.mp4", second)
	become(answering(http.StatusBadGateway))
	wantFilm(t, r, "/a.mp4", first)

	become(serving(second, "Etag", `"2"`, "Cache-Control", "public, no-cache"))
	mustPreload(t, r, preload.Order{URL: "/a.mp4", Pin: true})
	become(answering(http.StatusBadGateway))
	wantFilm(t, r, "/a.mp4", second)
}

func TestAFilmPreloadedWithALoginStaysGuardedUntilItIsOpened(t *testing.T) {
	t.Parallel()
	film := filmOf(1, 3<<20)
	var isAway atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch {
		case isAway.Load():
			w.WriteHeader(http.StatusBadGateway)
		case q.Header.Get("Cookie") != "session=crew":
			w.WriteHeader(http.StatusForbidden)
		default:
			serving(film, "Etag", `"1"`)(w, q)
		}
	})
	mustPreload(t, r, preload.Order{URL: "/a.mp4", Headers: []string{"Cookie: session=crew"}, Pin: true})
	for _, away := range []bool{false, true} {
		isAway.Store(away)
		wantFilm(t, r, "/a.mp4", film, "Cookie", "session=crew")
		for _, byteRange := range []string{"0-", "0-1", "2000000-", "-10"} {
			equal(t, "a stranger is refused", r.Get("/a.mp4", "Range", "bytes="+byteRange).Status >= 400, true)
		}
	}
	mustPreload(t, r, preload.Order{URL: "/a.mp4", Open: true})
	wantFilm(t, r, "/a.mp4", film)
}

func TestAWatchedFilmAnswersAnyRangeUntilItIsPurged(t *testing.T) {
	t.Parallel()
	film := filmOf(1, 3<<20)
	r := start(t, serving(film, "Etag", `"1"`))
	wantBody(t, r.Get("/a.mp4", "Range", "bytes=0-"), http.StatusPartialContent, film)
	fetches := len(r.Origin.Requests("/a.mp4"))
	wantFilm(t, r, "/a.mp4", film)
	equal(t, "further fetches", len(r.Origin.Requests("/a.mp4"))-fetches, 0)
	contains(t, "the titles", string(r.Get(r.AdminURL+"/api/v1/titles").Body), `"segments":4,"cached_segments":4`)
	count, err := r.PurgeTitle("/a.mp4")
	equal(t, "the purge", fmt.Sprint(count, err), "4 <nil>")
}

func TestAListedFilmIsFilled(t *testing.T) {
	t.Parallel()
	film := filmOf(1, 3<<20)
	r := start(t, serving(film, "Etag", `"1"`), fillingFrom(t, "/a.mp4"))
	awaitFill(t, r, "nothing more")
	wantFilm(t, r, "/a.mp4", film)
	equal(t, "fetches, one for each slice", len(r.Origin.Requests("/a.mp4")), 4)
}
