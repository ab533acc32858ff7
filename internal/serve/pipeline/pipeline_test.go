package pipeline

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/front/fast"
	"github.com/nearhit/nearhit/internal/serve/front/link"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// start runs a pipeline of real parts before an origin of one title, and returns a way to ask it.
func start(t *testing.T, policy agent.Policy) (*Pipeline, func(path string) int) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	titles := httptest.NewServer(&synth.Catalogue{LadderKbps: []float64{100, 200}, SegmentSec: 2, Segments: []int{5}})
	t.Cleanup(titles.Close)
	routes, err := origin.ParseRoutes([]string{titles.URL})
	check(err)
	dir, logger, ledger := t.TempDir(), slog.New(slog.DiscardHandler), cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e7})
	origins, err := origin.NewClient(routes, origin.Options{Timeout: time.Minute})
	check(err)
	objects, err := store.Open(store.Config{Dir: dir, CapacityBytes: 1e7, Ledger: ledger, Logger: logger})
	check(err)
	log, err := decisions.Open(dir, decisions.Retention{MaxAge: time.Hour, MaxBytes: 1e6}, logger)
	check(err)
	keys, tasks, c := library.NewKeys(origins, nil), task.NewGroup(logger), cache.New(cache.Config{Store: objects, Origins: origins, MaxObjectBytes: 1e6, Logger: logger})
	known := catalog.New(catalog.Config{Key: keys.Of, Name: keys.Name, Tasks: tasks})
	p := New(Parts{
		Keys: keys, Cache: c, Catalog: known, Manifests: library.NewManifests(keys, c, known, tasks, library.Forms{}), Shapes: library.NewShapes(known), Neighbours: library.NewNeighbours(keys, c, nil),
		Agent: agent.New(ledger, nil, agent.DefaultReward()), Viewers: viewer.NewRegistry(""), Radios: viewer.NewRadios(), Decisions: log, Board: decisions.NewBoard(time.Now()), Logger: logger,
	}, Settings{
		Choice:  choice.Rules{Policy: policy, NoCeiling: true, NoFloor: true},
		Viewers: viewer.Rules{Split: 1, TriedAgents: regexp.MustCompile(".")}, MaxStepUp: NoLimit, MaxStepDown: NoLimit, Prefetch: prefetch.Off,
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	door := link.NewDoor(link.Rules{MaxConnections: 10}, time.Minute)
	server := fast.New(fast.Config{Handler: p, Door: door, Logger: logger})
	go func() { _ = server.Serve(listener, true) }()
	t.Cleanup(func() { <-door.Close(); tasks.Close(); c.Close(); door.Poll(true); log.Close() })
	return p, func(path string) int {
		response, err := http.Get("http://" + listener.Addr().String() + path)
		check(err)
		defer response.Body.Close()
		_, _ = io.Copy(io.Discard, response.Body)
		return response.StatusCode
	}
}

type panicking struct{}

func (panicking) Name() string                  { return "panicking" }
func (panicking) Choose(*agent.Observation) int { panic("broken") }

func TestPanicIsAnsweredAndSettledOnce(t *testing.T) {
	p, get := start(t, panicking{})
	get(synth.ManifestPath(0))
	get(synth.Label{}.Path())
	if status := get(synth.Label{Rung: 1}.Path()); status != http.StatusInternalServerError {
		t.Errorf("the status is %d", status)
	}
	if status := get(synth.Label{}.Path()); status != http.StatusOK {
		t.Errorf("the same viewer's next request got %d", status)
	}
	// A request is settled after its last byte has left.
	for deadline := time.Now().Add(time.Minute); p.Board.Total().Incomplete == 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	if failed, incomplete := p.Counters.ByClass[5].Load(), p.Board.Total().Incomplete; failed != 1 || incomplete != 1 {
		t.Errorf("%d errors are counted, and %d segments logged as incomplete", failed, incomplete)
	}
}

func TestOnlyTrustedProxiesNameTheViewer(t *testing.T) {
	s := Settings{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	for _, c := range [][3]string{
		{"192.0.2.1", "198.51.100.1", "192.0.2.1"},
		{"10.0.0.1", "203.0.113.9, 198.51.100.1:4000, 10.0.0.2", "198.51.100.1"},
		{"10.0.0.1", "unknown", "10.0.0.1"},
	} {
		if got := s.viewerAddress(netip.MustParseAddr(c[0]), c[1]).String(); got != c[2] {
			t.Errorf("%s for %q: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
}
