package edge_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

const fleetSecret = "a secret for the tests"

// startPair starts two edges, of which only the second has seen the manifest.
// It returns the second, when that has heard that the first holds segments 0 to 4.
func startPair(t *testing.T, vary string, adjust ...func(*config)) *rig {
	t.Helper()
	nats, err := fleet.Serve("127.0.0.1:0", t.TempDir(), fleetSecret)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nats.Shutdown)
	origin := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
		if vary != "" && q.URL.RawQuery == "" {
			w.Header().Set("Vary", vary)
		}
		if q.Method == http.MethodGet {
			titles().ServeHTTP(w, q)
		}
	}))
	member := func(c *config) {
		c.Policy, c.Logger = "exact", slog.New(slog.DiscardHandler)
		c.Fleet = edge.FleetConfig{NATS: nats.ClientURL(), Listen: "127.0.0.1:0", Secret: fleetSecret}
	}
	holder := edgetest.StartBefore(t, origin, member)
	requester := edgetest.StartBefore(t, origin, append(adjust, member)...)
	requester.Get(synth.ManifestPath(0))
	for number := range 5 {
		holder.Get(segment(number, 0), "Origin", "https://player.example")
	}
	// Announcements arrive in order. Each try asks for what was stored ten tries before.
	tries := 0
	edgetest.Eventually(t, "the announcements", func() bool {
		tries++
		holder.Get(fmt.Sprint(segment(29, 0), "?", tries+10))
		return fromNeighbour(requester.Get(fmt.Sprint(segment(29, 0), "?", tries)))
	})
	return requester
}

func fromNeighbour(got reply) bool { return strings.Contains(got.CacheStatus(), "detail=neighbour") }

func TestNeighbourDoesNotUndoAPurgeOrAnUpdate(t *testing.T) {
	t.Parallel()
	requester := startPair(t, "")
	requester.Do(http.MethodPut, segment(0, 0))
	equal(t, "an updated segment came from the neighbour", fromNeighbour(requester.Get(segment(0, 0))), false)
	equal(t, "another came from the neighbour", fromNeighbour(requester.Get(segment(1, 0))), true)
	if _, err := requester.PurgeTitle(synth.ManifestPath(0)); err != nil {
		t.Fatal(err)
	}
	got := requester.Get(segment(2, 0))
	wantRung(t, got, 0)
	equal(t, "a purged segment came from the neighbour", fromNeighbour(got), false)
}

func TestNeighbourSharesWhatVariesByOriginWithThatOriginAlone(t *testing.T) {
	t.Parallel()
	requester := startPair(t, "Origin")
	equal(t, "shared with the same origin",
		fromNeighbour(requester.Get(segment(0, 0), "Origin", "https://player.example")), true)
	equal(t, "shared with another", fromNeighbour(requester.Get(segment(1, 0), "Origin", "https://other.example")),
		false)
}

func TestPrefetchThatANeighbourRefusesGoesToTheOrigin(t *testing.T) {
	t.Parallel()
	requester := startPair(t, "Cookie", prefetching("next"))
	equal(t, "shared", fromNeighbour(requester.Get(segment(0, 0))), false)
	edgetest.Eventually(t, "the prefetch", func() bool { return len(requester.Origin.Requests(segment(1, 0))) == 2 })
}

func TestFleetGetsTheDecisionsFromBeforeARestart(t *testing.T) {
	t.Parallel()
	requester := startPair(t, "")
	url := requester.Config.Fleet.NATS
	requester.Stop()
	requester.Config.Fleet.NATS = ""
	requester.Run()
	missed := requester.Decision(requester.Get(segment(9, 0)))
	requester.Stop()
	requester.Config.Fleet.NATS = url
	requester.Run()
	log, err := fleet.OpenLog(t.Context(), url, fleetSecret)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	edgetest.Eventually(t, "the decision", func() bool {
		found, _ := decisions.Page(t.Context(), log, decisions.Filter{RequestID: missed.RequestID}, 10)
		return len(found) == 1
	})
}
