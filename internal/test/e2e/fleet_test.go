package e2e

import (
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

const secret = "a secret for the tests"

func read(t *testing.T, url string, fields ...string) (*http.Response, []byte) {
	t.Helper()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	for i := 0; i < len(fields); i += 2 {
		request.Header.Set(fields[i], fields[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response, body
}

func (p process) status(t *testing.T) (s admin.Status) {
	t.Helper()
	_, body := read(t, "http://"+p.admin+"/api/v1/status") //nolint:bodyclose // read closes it
	_ = json.Unmarshal(body, &s)
	return s
}

func cacheStatus(t *testing.T, url string, fields ...string) string {
	t.Helper()
	response, _ := read(t, url, fields...) //nolint:bodyclose // read closes it
	return response.Header.Get("Cache-Status")
}

func TestFleetSharesSegmentsAndSurvivesItsParts(t *testing.T) {
	c, natsDir := &crowd{catalogue: smallTitles(), pause: 20 * time.Millisecond}, t.TempDir()
	c.catalogue.Segments = []int{300, 300}
	origin := edgetest.NewOrigin(t, c.catalogue)
	nats, err := fleet.Serve("127.0.0.1:0", natsDir, secret)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { nats.Shutdown() }()
	natsAddress, dirs := nats.Addr().String(), map[string]string{"a": t.TempDir(), "b": t.TempDir(), "c": t.TempDir()}
	where := []string{"--fleet", "nats://" + natsAddress, "--fleet-secret", secret}
	edges := map[string]process{}
	join := func(name string) {
		edges[name] = serve(t, append(
			[]string{
				"--origin", origin.URL, "--data", dirs[name], "--fleet-listen", "127.0.0.1:0", "--fleet-name", name,
			}, where...)...)
		get(t, edges[name].url+synth.ManifestPath(0))
	}
	// Each try takes a segment that the crowd cannot have asked for.
	tries := 0
	wantSharing := func(from string) {
		t.Helper()
		edgetest.Eventually(t, "a segment of "+from+" to be served by the others", func() bool {
			tries++
			path := synth.Label{Segment: tries, Rung: 1}.Path() + "?shared"
			get(t, edges[from].url+path)
			time.Sleep(500 * time.Millisecond)
			for name, p := range edges {
				if name != from && !strings.Contains(cacheStatus(t, p.url+path), "detail=neighbour") {
					return false
				}
			}
			return len(origin.Requests(path)) == 1
		})
	}
	for name := range dirs {
		join(name)
	}
	wantSharing("a")

	c.during(t, edges["a"].url, 10, func() {
		c.during(t, edges["b"].url, 10, func() {
			(&crowd{catalogue: c.catalogue, pause: time.Millisecond}).during(t, edges["c"].url, 10, func() {
				c.more(t, 500)
				_ = edges["c"].Process.Kill()
				_ = edges["c"].Wait()
			})
			c.more(t, 500)
			nats.Shutdown()
			c.more(t, 500)
			if nats, err = fleet.Serve(natsAddress, natsDir, secret); err != nil {
				t.Fatal(err)
			}
			join("c")
			c.more(t, 500)
		})
	})
	c.check(t, false)
	wantSharing("c")
	wantSharing("b")

	edgetest.Eventually(t, "every edge in the fleet's log", func() bool {
		text := output(t, command(t, "nearhit", append([]string{"decisions", "--by", "edge", "--format", "csv"},
			where...)...))
		return strings.Contains(text, "\na,") && strings.Contains(text, "\nb,") && strings.Contains(text, "\nc,")
	})
	state, option := agent.Features()
	model, path := a3c.New(state, option, 7), t.TempDir()+"/m.json"
	_ = model.Save(path)
	output(t, command(t, "nearhit", append([]string{"publish", path}, where...)...))
	output(t, command(t, "nearhit", "purge", "prefix", "/", "--admin", edges["a"].admin))
	for _, p := range edges {
		edgetest.Eventually(t, "the model and the purge to arrive", func() bool {
			s := p.status(t)
			return s.Model == model.ID() && s.Objects == 0
		})
	}
}

func freeAddress(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

func TestEmbeddedFleetOffersANeighboursRenditionToThePolicy(t *testing.T) {
	origin, natsAddress := edgetest.NewOrigin(t, smallTitles()), freeAddress(t)
	member := func(f edge.FleetConfig) *edgetest.Rig {
		r := edgetest.StartBefore(t, origin, edgetest.Closest, func(c *edge.Config) {
			c.Fleet = f
			c.Logger = slog.New(slog.DiscardHandler)
		})
		r.Get(synth.ManifestPath(0))
		return r
	}
	a := member(edge.FleetConfig{ServeNATS: natsAddress, Listen: "127.0.0.1:0", Secret: secret})
	for number := range 100 {
		a.Warm(synth.Label{Segment: number, Rung: 2}.Path())
	}
	b := member(edge.FleetConfig{NATS: "nats://" + natsAddress, Listen: "127.0.0.1:0", Secret: secret})
	var got edgetest.Reply
	number := -1
	edgetest.Eventually(t, "a virtual hit", func() bool {
		time.Sleep(300 * time.Millisecond)
		number++
		got = b.Get(synth.Label{Segment: number}.Path())
		return got.CacheStatus() == "nearhit;fwd=uri-miss;detail=virtual" // not "hit", because it went to another cache
	})
	// An edge may also read the first bytes of a segment at the origin, to learn about the rendition.
	fetches := slices.DeleteFunc(origin.Requests("/2/"), func(r *http.Request) bool {
		return r.Header.Get("Range") != ""
	})
	d := b.Decision(got)
	if d.Source != decisions.Neighbour || !d.Observation.Options[1].Nearby || len(fetches) != 102 {
		t.Errorf("%+v, after %d fetches of that rendition", d, len(fetches))
	}
}
