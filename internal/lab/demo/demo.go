// Package demo runs nearhit beside a plain cache, each behind its own copy of one thin backhaul and one
// simulated crowd, and serves a page on which a real player joins each crowd.
package demo

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/testbed"
	"github.com/nearhit/nearhit/traces"
)

// A Demo is safe for concurrent use. It must be closed.
type Demo struct {
	World          *scenario.World
	Nearhit, Plain *testbed.Rig

	duration time.Duration

	mu           sync.Mutex
	endsAt       time.Time
	watched      bool // the page has been opened
	backhaulMbps float64
	changed      bool // the backhaul has been
	players      map[string]playerReport
	verdict      string
}

// drawWorld has several viewers for each title, so that they meet within a minute.
func drawWorld(runSec float64, seed uint64) (*scenario.World, error) {
	s, _ := scenario.Reference("paper")
	s.Name = "demo"
	s.RunSec = runSec
	s.ScoredSec = runSec
	s.Videos = 6
	s.MinVideoSec = runSec
	s.MaxVideoSec = runSec
	s.SegmentSec = segmentSec
	s.LadderKbps = ladderKbps
	s.Viewers = 40
	s.ArrivalSec = min(runSec/4, 20)
	s.StartBufferSec = 4
	s.MaxBufferSec = 12
	s.BackhaulMbps = 2
	s.CacheBytes = 500e6
	s.RateScale = 2
	links, err := s.Links(traces.Generate(seed, 40))
	return s.Draw(links, seed), err
}

// leftBehind returns what both caches hold at the start: the segments of one earlier viewer
// of each title, who moved between the upper rungs. An empty cache would need longer than the demo to fill.
func leftBehind(w *scenario.World, seed uint64) (paths []string) {
	const mostSegments, segmentsOnARung = 120, 5
	rng := rand.New(rand.NewPCG(seed, 0))
	for title, t := range w.Titles {
		for rung := range ladderKbps {
			paths = append(paths, synth.Label{Title: title, Rung: rung}.InitPath())
		}
		rung := 0
		for segment := range min(t.Segments, mostSegments) {
			paths = append(paths, synth.Label{Title: title, Segment: segment, Rung: rung}.Path())
			if rung == 0 || rng.IntN(segmentsOnARung) == 0 {
				rung = 1 + rng.IntN(len(ladderKbps)-1)
			}
		}
	}
	return paths
}

// New starts both caches on loopback.
func New(ctx context.Context, duration time.Duration, seed uint64) (d *Demo, err error) {
	d = &Demo{duration: duration}
	if d.World, err = drawWorld(2*duration.Seconds()+2, seed); err != nil { // the page may be opened at the last moment
		return nil, err
	}
	d.backhaulMbps = d.World.BackhaulMbps
	d.Nearhit, err = testbed.NewRig(ctx, d.World, func(c *edge.Config) { c.CORSOrigins = []string{"*"} })
	if err != nil {
		return nil, err
	}
	d.Plain, err = testbed.NewRig(ctx, d.World, func(c *edge.Config) {
		c.CORSOrigins = []string{"*"}
		c.Policy = "exact"
		c.Eviction = "lru"
	})
	if err != nil {
		return nil, errors.Join(err, d.Nearhit.Close())
	}
	d.Nearhit.Catalogue.Footage, d.Plain.Catalogue.Footage = clip{}, clip{}
	paths := leftBehind(d.World, seed)
	if err := errors.Join(d.Nearhit.Warm(ctx, paths), d.Plain.Warm(ctx, paths)); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.endsAt = time.Now().Add(duration)
	return d, nil
}

// Close stops both caches.
func (d *Demo) Close() error { return errors.Join(d.Nearhit.Close(), d.Plain.Close()) }

// Watched reports whether the page has been opened.
func (d *Demo) Watched() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.watched
}

func (d *Demo) left() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	return time.Until(d.endsAt)
}

// A Result is what the two crowds got.
type Result struct {
	Nearhit, Plain scenario.Metrics
	Verdict        string
}

// Run plays for the demo's duration, which begins anew when the page is first opened. It calls onTick with the time
// that is left. If ctx ends first, the result is what has been measured so far.
func (d *Demo) Run(ctx context.Context, onTick func(left time.Duration)) (Result, error) {
	watching, stop := context.WithCancel(ctx)
	crowds, watching := errgroup.WithContext(watching)
	for _, rig := range []*testbed.Rig{d.Nearhit, d.Plain} {
		crowds.Go(func() error {
			_, err := rig.Run(watching, rig.URL)
			return err
		})
	}
	for d.left() > 0 && shaper.Sleep(watching, min(d.left(), time.Second)) == nil {
		onTick(d.left())
	}
	r := Result{Nearhit: d.Nearhit.SoFar(), Plain: d.Plain.SoFar()}
	stop()
	if err := crowds.Wait(); ctx.Err() == nil && err != nil && !errors.Is(err, context.Canceled) {
		return r, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	o := outcome{nearhit: r.Nearhit, plain: r.Plain, viewers: d.World.Viewers, players: d.players}
	if !d.changed {
		o.backhaulMbps = d.backhaulMbps
	}
	r.Verdict = o.verdict()
	if ctx.Err() == nil {
		d.verdict = r.Verdict
	}
	return r, nil
}
