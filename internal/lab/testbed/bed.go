// Package testbed plays a scenario in real time against a real cache: an origin
// behind a shaped backhaul on one side, and trace-shaped viewers on the other.
// It scores with the simulator's player and tally, and learns from each body which rendition was served.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/internal/lab/bottleneck"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

// maxViewers bounds the sockets and timers of one run.
const maxViewers = 2000

// A Bed is one run's origin and viewers.
type Bed struct {
	// OriginURL is what the cache under test must fetch from.
	OriginURL string
	// OneAddress, if set before Run, makes all viewers look alike, as behind one address with one browser.
	OneAddress bool
	// Catalogue is what the origin serves. It may be changed before Run.
	Catalogue *synth.Catalogue

	backhaulMbps atomic.Pointer[float64]
	world        *scenario.World
	draws        []*scenario.Viewer // a second run goes on with them
	origin       *http.Server
	local        net.Listener
	bottleneck   *bottleneck.Bottleneck // nil if the backhaul is ideal

	mu         sync.Mutex
	startedAt  time.Time
	tally      *scenario.Tally
	fetches    map[string]fetchState // by path
	callDelays []time.Duration
}

type fetchState struct {
	open    int
	endedAt time.Time
}

// New starts the origin on address. Behind a backhaul with a round trip, it keeps only the port of that address.
// The bed must be closed.
func New(ctx context.Context, world *scenario.World, address string) (*Bed, error) {
	if world.Live || world.DaySec > 0 || world.TracedBackhaul || world.HasRealPlayers() || world.Viewers > maxViewers {
		return nil, fmt.Errorf("the test bed plays on-demand scenarios of up to %d viewers, "+
			"with plain algorithms and a steady load and backhaul; use `nearhit eval` for others", maxViewers)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("start the test bed's origin: %w", err)
	}
	b := &Bed{
		OriginURL: "http://" + listener.Addr().String(),
		local:     listener,
		world:     world,
		tally:     world.NewTally(),
		fetches:   map[string]fetchState{},
		startedAt: time.Now(),
	}
	catalogue := &synth.Catalogue{
		LadderKbps: world.LadderKbps,
		SegmentSec: world.SegmentSec,
		SizeBytes:  world.SizeBytes,
	}
	for _, title := range world.Titles {
		catalogue.Segments = append(catalogue.Segments, title.Segments)
	}
	for viewer := range world.Viewers {
		b.draws = append(b.draws, world.Viewer(viewer))
	}
	b.Catalogue = catalogue
	b.SetBackhaul(world.BackhaulMbps)
	if world.IsReal() {
		if listener, err = b.behindBottleneck(ctx, listener); err != nil {
			return nil, errors.Join(err, b.local.Close())
		}
	}
	b.origin = &http.Server{ReadHeaderTimeout: time.Minute, Handler: b.originHandler()}
	go func() { _ = b.origin.Serve(listener) }()
	return b, nil
}

func (b *Bed) originHandler() http.Handler {
	ideal := &shaper.Link{Transfer: func(_ time.Time, sizeBytes int) time.Duration {
		return shaper.TimeAt(*b.backhaulMbps.Load(), sizeBytes)
	}}
	routes := http.NewServeMux()
	routes.HandleFunc(downloadPath, serveDownload)
	routes.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		b.noteFetch(r.URL.Path, 1)
		defer b.noteFetch(r.URL.Path, -1)
		link := ideal
		if b.world.IsReal() {
			link = shaper.ConstantLink(b.world.OriginLimitMbps)
		}
		link.Handler(b.Catalogue, duration(b.world.OriginDelaySec), b.carried).ServeHTTP(w, r)
	})
	return routes
}

// SetBackhaul changes an ideal backhaul's rate, also during a run. 0 is unlimited.
func (b *Bed) SetBackhaul(mbps float64) { b.backhaulMbps.Store(&mbps) }

// SoFar returns the results of a run up to now.
func (b *Bed) SoFar() scenario.Metrics {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.tally.Until(b.nowSec()).Metrics()
}

// Close stops the origin.
func (b *Bed) Close() {
	_ = b.origin.Close()
	_ = b.local.Close()
}

func duration(sec float64) time.Duration { return time.Duration(sec * float64(time.Second)) }

func (b *Bed) nowSec() float64 { return time.Since(b.startedAt).Seconds() }

func (b *Bed) carried(sizeBytes int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tally.AddBackhaul(int64(sizeBytes), b.nowSec())
}

func (b *Bed) noteFetch(path string, change int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fetches[path] = fetchState{b.fetches[path].open + change, time.Now()}
}

// Run plays the scenario against the cache at cacheURL. Any failed or wrong response ends it with an error.
func (b *Bed) Run(ctx context.Context, cacheURL string) (scenario.Metrics, error) {
	b.mu.Lock()
	b.startedAt, b.tally, b.callDelays = time.Now(), b.world.NewTally(), nil
	b.mu.Unlock()
	running, stop := context.WithTimeout(ctx, duration(b.world.RunSec))
	defer stop()
	viewers, watching := errgroup.WithContext(running)
	if b.world.IsReal() {
		go b.timeCall(watching)
		viewers.Go(func() error { return b.download(watching) })
	}
	for i := range b.world.Viewers {
		viewers.Go(func() error {
			if err := b.watch(watching, i, cacheURL); watching.Err() == nil {
				return err
			}
			return nil
		})
	}
	err := errors.Join(viewers.Wait(), ctx.Err())
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.tally.Metrics(), err
}
