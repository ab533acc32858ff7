package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// risen has a viewer on a fast link play five segments of the top rung, which sets its ceiling and fills its buffer.
func risen(t *testing.T, origin http.Handler, fields []string, adjust ...func(*config)) *rig {
	t.Helper()
	r := edgetest.Start(t, origin, append(adjust, policy("rule"), func(c *config) {
		c.IgnoredParameters = []string{"t"}
	})...)
	r.Get(synth.ManifestPath(0), fields...)
	r.Warm(segment(20, 1), segment(21, 1))
	for number := range 5 {
		wantRung(t, r.Get(segment(number, 3)+"?t=mine", fields...), 3)
	}
	return r
}

func TestAnotherRungIsFetchedWithTheViewersOwnCredentials(t *testing.T) {
	viewer := with(browser, "Cookie", "who=me")
	r := risen(t, titles(), viewer)
	got := r.Get(segment(5, 1)+"?t=mine", viewer...)
	wantRung(t, got, 3)
	equal(t, "status", got.CacheStatus()+" "+got.Header.Get("Cache-Control"),
		"nearhit;fwd=uri-miss;stored;detail=virtual no-store")
	asked := r.Origin.Requests(segment(5, 3))[0]
	equal(t, "credentials", asked.URL.RawQuery+" "+asked.Header.Get("Cookie"), "t=mine who=me")
	d := r.Decision(got)
	equal(t, "record", fmt.Sprintln(d.Kind(), d.RequestedKbps, d.ServedKbps, d.Fetch, d.Outcome.FetchedBytes),
		fmt.Sprintln("other fetch 200 800 started", len(titles().Segment(synth.Label{Rung: 3}))))
	contains(t, "explain", string(r.Get(fmt.Sprint(r.AdminURL, "/api/v1/decisions/", d.ID)).Body),
		"in place of what it asked for")
	equal(t, "for the next viewer", r.Get(segment(5, 3)).CacheStatus(), "nearhit;hit")
}

func TestHitIsRaisedOnlyWhereThatIsAllowed(t *testing.T) {
	for missesOnly, rung := range map[bool]int{false: 3, true: 1} {
		r := risen(t, titles(), browser, func(c *config) { c.MissesOnly = missesOnly })
		r.Warm(segment(5, 1), segment(5, 3), segment(6, 1))
		got := r.Get(segment(5, 1), browser...)
		wantRung(t, got, rung)
		if !missesOnly {
			equal(t, "status", got.CacheStatus(), edgetest.Virtual+";nearhit-asked=cached")
			equal(t, "kind", new(r.Decision(got)).Kind(), "virtual on a hit")
		}
		wantRung(t, r.Get(segment(6, 1), browser...), rung)
	}
}

func TestRungThatFailsOrHangsCostsTheViewerNoSegment(t *testing.T) {
	for name, fail := range map[string]http.HandlerFunc{
		"refused":   func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) },
		"no video":  serving(noise(1, 5000)),
		"cut short": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"hanging":   func(_ http.ResponseWriter, q *http.Request) { <-q.Context().Done() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := risen(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
				if strings.HasSuffix(q.URL.Path, "/5.m4s") && q.URL.Path != segment(5, 1) {
					fail(w, q)
					return
				}
				titles().ServeHTTP(w, q)
			}), browser)
			wantRung(t, r.Get(segment(5, 1), browser...), 1)
			equal(t, "it was tried", len(r.Origin.Requests(segment(5, 3))) > 0, true)
		})
	}
}

func TestInitSegmentsAreFetchedWithTheViewersIgnoredToken(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.RawQuery != "t=good" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		titles().ServeHTTP(w, q)
	}, edgetest.Closest, func(c *config) { c.IgnoredParameters = []string{"t"} })
	r.Warm(synth.ManifestPath(0)+"?t=good", segment(3, 1)+"?t=good")
	wantRung(t, r.Get(segment(3, 2)+"?t=good"), 1)
}
