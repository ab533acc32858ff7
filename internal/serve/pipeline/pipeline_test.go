package pipeline

import (
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
	"github.com/nearhit/nearhit/internal/decide/site"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/serve/ahead"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/guard"
	"github.com/nearhit/nearhit/internal/serve/library"
	"github.com/nearhit/nearhit/internal/serve/preloads"
	"github.com/nearhit/nearhit/internal/serve/viewer"
	"github.com/nearhit/nearhit/internal/test/memnet"
)

// newPipeline returns one of real parts, for a synctest bubble.
func newPipeline(t *testing.T, origin http.Handler, rules choice.Rules) *Pipeline {
	t.Helper()
	const capacityBytes = 10e9
	dir, logger, origins := t.TempDir(), slog.New(slog.DiscardHandler), memnet.Origin(t, origin)
	planner := plan.NewPlanner(site.New(origins.Link.Estimate), capacityBytes)
	ledger := cachepolicy.New(cachepolicy.Config{CapacityBytes: capacityBytes, Plan: planner})
	objects, storeErr := store.Open(store.Config{
		Dir:           dir,
		CapacityBytes: capacityBytes,
		Ledger:        ledger,
		Logger:        logger,
	})
	log, logErr := decisions.Open(dir, decisions.Retention{MaxAge: time.Hour, MaxBytes: 1e6}, logger)
	regressors, modelErr := models.Regressors("")
	if err := errors.Join(storeErr, logErr, modelErr); err != nil {
		t.Fatal(err)
	}
	keys := library.NewKeys(origins, nil, nil)
	tasks := task.NewGroup(logger)
	c := cache.New(cache.Config{Store: objects, Origins: origins, MaxObjectBytes: 1e7, Logger: logger})
	t.Cleanup(func() { tasks.Close(); c.Close(); log.Close() })
	known := catalog.New(catalog.Config{Key: keys.Of, Name: keys.Name, Tasks: tasks})
	shapes := library.NewShapes(known)
	core := choice.NewCore(planner, ledger, choice.Fitted{Controls: controls.Default(), Regressors: regressors})
	manifests := library.NewManifests(keys, c, known, tasks, library.Forms{})
	neighbours := library.NewNeighbours(keys, c, nil)
	return New(Parts{
		Preloads: preloads.New(dir, logger),
		Reader: ahead.NewReader(ahead.Parts{
			Cache:      c,
			Catalog:    known,
			Manifests:  manifests,
			Neighbours: neighbours,
			Core:       core,
			Queue:      &background.Queue{},
			Tasks:      tasks,
		}),
		Keys: keys, Cache: c, Catalog: known, Manifests: manifests, Shapes: shapes,
		Guard: guard.New(c, tasks), Inquiries: library.NewInquiries(c, shapes, tasks), Neighbours: neighbours,
		Core: core, Viewers: viewer.NewRegistry(""), Radios: viewer.NewRadios(), DeviceTests: devicetest.NewResults(),
		Decisions: log, Board: decisions.NewBoard(time.Now()), Logger: logger, Accepting: t.Context(),
	}, Settings{
		Choice:      rules,
		Viewers:     viewer.Rules{TriedAgents: regexp.MustCompile("^browser")},
		MaxStepUp:   NoLimit,
		MaxStepDown: NoLimit,
		Prefetch:    prefetch.Off,
	})
}

// A wire is a viewer's connection, on a link of a steady rate. It implements front.Responder, front.Connection and
// front.Line.
type wire struct {
	cache.WriterSink
	userAgent string
	cookie    string
	mbps      float64
	head      front.Head
	body      []byte
	freeAt    time.Time // when the link has carried all that was sent
}

func (w *wire) get(p *Pipeline, path string) {
	w.WriterSink, w.body = cache.WriterSink{W: w}, nil
	header := httpcache.Header{{Name: "User-Agent", Value: w.userAgent}}
	if w.cookie != "" {
		header.Add("Cookie", w.cookie)
	}
	p.Serve(
		&front.Request{
			Method:    http.MethodGet,
			Target:    path,
			Version:   "1.1",
			Header:    header,
			Line:      w,
			ArrivedAt: time.Now(),
		}, w)
}

func (w *wire) Write(p []byte) (int, error) {
	w.body = append(w.body, p...)
	w.freeAt = time.Now().Add(max(0, time.Until(w.freeAt)) + time.Duration(float64(len(p))*8e3/w.mbps))
	return len(p), nil
}

func (w *wire) Await(r front.Receipt, _ time.Time) {
	time.Sleep(time.Until(w.freeAt))
	r.Delivered(front.End{At: time.Now(), Complete: true, Measured: true})
}

func (w *wire) Start(head front.Head) bool {
	w.head = head
	w.head.Header = slices.Clone(head.Header) // the pipeline reuses it for another request
	return true
}

func (w *wire) End(cause error) (int64, error) { return int64(len(w.body)), cause }
func (w *wire) Connection() front.Connection   { return w }
func (*wire) Check(time.Time)                  {}
func (*wire) IsOpen() bool                     { return true }

var twoRungs = &synth.Catalogue{LadderKbps: []float64{100, 200}, SegmentSec: 2, Segments: []int{5}}

type panicking struct{}

func (panicking) Name() string                  { return "panicking" }
func (panicking) Choose(*agent.Observation) int { panic("broken") }

func TestPanicIsAnsweredAndSettledOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPipeline(t, twoRungs, choice.Rules{Policy: panicking{}, NoCeiling: true, NoFloor: true})
		w := &wire{userAgent: "browser", mbps: 10}
		w.get(p, synth.ManifestPath(0))
		w.get(p, synth.Label{}.Path())
		w.get(p, synth.Label{Rung: 1}.Path())
		if w.head.Status != http.StatusInternalServerError {
			t.Errorf("the status is %d", w.head.Status)
		}
		w.get(p, synth.Label{}.Path())
		if w.head.Status != http.StatusOK {
			t.Errorf("the same viewer's next request got %d", w.head.Status)
		}
		failed, incomplete := p.Counters.ByClass[5].Load(), p.Board.Total().Incomplete
		if failed != 1 || incomplete != 1 {
			t.Errorf("%d errors are counted, and %d segments logged as incomplete", failed, incomplete)
		}
	})
}

func TestPanicInScoringStaysOffTheConnectionAndLeavesTheViewerUsable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPipeline(t, twoRungs, choice.Rules{Policy: agent.DefaultRule()})
		w := &wire{userAgent: "browser", mbps: 10}
		v := p.Viewers.Client(viewer.Device{UserAgent: w.userAgent}).Cohort(1).Anyone(&viewer.Ask{})
		(&delivery{p: p, viewer: v}).Delivered(front.End{}) // it has never arrived, and so has no decision core
		v.Track(func(*choice.Viewer) {})
	})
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
