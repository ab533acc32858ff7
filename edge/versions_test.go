package edge_test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/serve/preload"
)

// cut is film for an origin that lets all be cached for a day, and may send no validator.
func cut(version int, hasValidator bool) http.HandlerFunc {
	return func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "max-age=86400")
		if hasValidator {
			w.Header().Set("Etag", fmt.Sprintf(`"%d"`, version))
		}
		if hasValidator && q.Header.Get("If-None-Match") == w.Header().Get("Etag") {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		q.Header.Del("If-None-Match")
		film(0, version)(overriding{w, http.Header{}}, q)
	}
}

func all(version int) string {
	return fmt.Sprint([filmSegments]int{version, version, version, version, version, version})
}

func TestTitlePublishedAgainUnderTheSameNamesIsNeverMixed(t *testing.T) {
	t.Parallel()
	for _, hasValidator := range []bool{true, false} {
		t.Run(fmt.Sprint("validator ", hasValidator), func(t *testing.T) {
			t.Parallel()
			r, become := changing(t)
			wantOffline := func(when string, version int) {
				t.Helper()
				equal(t, when, fmt.Sprint(offlineVersions(r, become)), all(version))
				equal(t, when+", missing", recorded(t, r)[0].Missing, 0)
			}
			become(cut(0, hasValidator))
			mustPreload(t, r, pinFilm)
			pinnedBytes := r.Status().PinnedBytes

			become(func(w http.ResponseWriter, q *http.Request) {
				if q.URL.Path == "/film/0-4.ts" {
					w.WriteHeader(http.StatusBadGateway)
					return
				}
				cut(1, hasValidator)(w, q)
			})
			_, err := order(t, r, pinFilm)
			contains(t, "a break", fmt.Sprint(err), "0-4.ts")
			wantOffline("after a break", 0)
			become(cut(2, hasValidator))
			mustPreload(t, r, pinFilm)
			wantOffline("preloaded again", 2)

			_ = os.Remove(fileOf(r, "/film/0-3.ts"))
			equal(t, "missing from the list at once", recorded(t, r)[0].Missing, 1)
			become(cut(3, hasValidator))
			mustPreload(t, r, preload.Order{URL: pinFilm.URL, Verify: true})
			wantOffline("verified", 3)

			r.Stop()
			r.Run()
			wantOffline("after a restart", 3)
			equal(t, "pinned bytes", r.Status().PinnedBytes, pinnedBytes)
			equal(t, "it says when it was read", recorded(t, r)[0].LastRead.IsZero(), false)
		})
	}
}

func TestTitlePublishedInTheMiddleOfItsPreloadIsFetchedAgain(t *testing.T) {
	t.Parallel()
	for _, hasValidator := range []bool{true, false} {
		r, become := changing(t)
		var requests atomic.Int32
		become(func(w http.ResponseWriter, q *http.Request) {
			version := 0
			if requests.Add(1) > 4 {
				version = 1
			}
			cut(version, hasValidator)(w, q)
		})
		mustPreload(t, r, pinFilm)
		equal(t, "versions", fmt.Sprint(offlineVersions(r, become)), all(1))
	}
}

func TestBytesThatDifferWithEveryRequestAreNoNewVersion(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) { cut(int(requests.Add(1)), false)(w, q) })
	mustPreload(t, r, pinFilm)
	equal(t, "fetches of the last segment", len(r.Origin.Requests("0-5.ts")), 1)
	equal(t, "missing", recorded(t, r)[0].Missing, 0)
}

func TestPinnedFilmStaysWholeUntilItsNextVersionIs(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	body := func(version byte) []byte { return append([]byte(videoBytes), noise(version, 3e6+int(version)*1e6)...) }
	origin := func(version byte) http.HandlerFunc {
		return serving(body(version), "Etag", fmt.Sprintf(`"%d"`, version), "Cache-Control", "max-age=600")
	}
	pin := preload.Order{URL: "/lecture.mp4", Pin: true}
	wantOffline := func(version byte) {
		t.Helper()
		become(answering(http.StatusBadGateway))
		got := r.Do(http.MethodGet, pin.URL, "Range", "bytes=0-")
		equal(t, fmt.Sprint("it is version ", version), bytes.Equal(got.Body, body(version)), true)
	}
	become(origin(0))
	mustPreload(t, r, pin)
	become(func(w http.ResponseWriter, q *http.Request) {
		if strings.HasPrefix(q.Header.Get("Range"), "bytes=2097152-") {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		origin(1)(w, q)
	})
	_, err := order(t, r, pin)
	equal(t, "it broke off", err != nil, true)
	wantOffline(0)
	become(origin(1))
	mustPreload(t, r, pin)
	wantOffline(1)
}

func TestWholeTitleCanBePinnedWhileItsOriginIsAway(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	become(cut(0, true))
	mustPreload(t, r, preload.Order{URL: pinFilm.URL})
	become(answering(http.StatusBadGateway))
	contains(t, "warnings", fmt.Sprint(mustPreload(t, r, pinFilm).Warnings), "could not say")
	equal(t, "pinned", recorded(t, r)[0].Pinned, true)
}
