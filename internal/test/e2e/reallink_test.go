package e2e

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/lab/bottleneck"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

// A farSite is an edge whose origin is behind a bottleneck.
type farSite struct {
	*edgetest.Rig
	link      *bottleneck.Bottleneck
	originURL string
	titles    *synth.Catalogue
	ranges    atomic.Int64 // requests for one that the origin has seen
}

func startFarSite(t *testing.T, link bottleneck.Link) *farSite {
	t.Helper()
	s := &farSite{
		titles: &synth.Catalogue{
			LadderKbps: []float64{400, 3000},
			SegmentSec: 2,
			Segments:   slices.Repeat([]int{100}, 8),
		},
	}
	var err error
	if s.link, err = bottleneck.Listen(t.Context(), link, 9000); err != nil {
		t.Fatal(err)
	}
	origin := &http.Server{
		ReadHeaderTimeout: time.Minute,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") != "" {
				s.ranges.Add(1)
			}
			s.titles.ServeHTTP(w, r)
		}),
	}
	go func() { _ = origin.Serve(s.link) }()
	t.Cleanup(func() { _ = origin.Close() })
	s.originURL = "http://" + s.link.Address.String()
	s.Rig = edgetest.Start(t, http.NotFoundHandler(), func(c *edge.Config) {
		c.Origins = []string{s.originURL}
		c.Policy = "exact"
	})
	return s
}

// load has four clients fetch one top rung after another from a server. It returns the median round trip of a call,
// and the rate, in the second half of that time.
func (s *farSite) load(t *testing.T, serverURL string) (delay time.Duration, mbps float64) {
	const clients, half = 4, 8 * time.Second
	ctx, stop := context.WithCancel(t.Context())
	var all sync.WaitGroup
	defer all.Wait()
	defer stop()
	var received byteCounter
	for title := range clients {
		all.Go(func() {
			for segment := 0; ctx.Err() == nil; segment++ {
				path := synth.Label{Title: title, Segment: segment, Rung: 1}.Path()
				request, _ := http.NewRequestWithContext(ctx, http.MethodGet, serverURL+path, nil)
				if response, err := http.DefaultClient.Do(request); err == nil {
					_, _ = io.Copy(&received, response.Body) // it ends early when the time is up
					_ = response.Body.Close()
				}
			}
		})
	}
	time.Sleep(half)
	received.Store(0)
	var delays []time.Duration
	for end := time.Now().Add(half); time.Now().Before(end) && shaper.Sleep(ctx, 20*time.Millisecond) == nil; {
		delays = append(delays, s.link.Delay())
	}
	slices.Sort(delays)
	return delays[len(delays)/2], float64(received.Load()) * 8 / 1e6 / half.Seconds()
}

type byteCounter struct{ atomic.Int64 }

func (c *byteCounter) Write(p []byte) (int, error) {
	c.Add(int64(len(p)))
	return len(p), nil
}

func TestADeepQueueStaysShortAndTheLinkFull(t *testing.T) {
	t.Parallel()
	if !testenv.InOwnNetwork(t) {
		return
	}
	const linkMbps = 8
	site := startFarSite(t, bottleneck.Link{Mbps: linkMbps, RoundTrip: 50 * time.Millisecond, Queue: time.Second})
	edgeDelay, edgeMbps := site.load(t, site.URL)
	believedMbps := site.Status().Backhaul.CapacityMbps
	site.Stop()
	plainDelay, plainMbps := site.load(t, site.originURL)
	if 3*edgeDelay > plainDelay || edgeMbps < 0.75*plainMbps {
		t.Errorf("the edge got %.1f Mbit/s with a round trip of %s, and plain connections %.1f with %s",
			edgeMbps, edgeDelay, plainMbps, plainDelay)
	}
	if believedMbps < 0.75*linkMbps || believedMbps > 1.2*linkMbps {
		t.Errorf("the edge believes in %.1f Mbit/s of %d", believedMbps, linkMbps)
	}
}

func TestALossyLinkIsCrossedInRangesAndReported(t *testing.T) {
	t.Parallel()
	if !testenv.InOwnNetwork(t) {
		return
	}
	const lossShare, segments = 0.02, 8
	site := startFarSite(t, bottleneck.Link{
		Mbps:      50,
		RoundTrip: 150 * time.Millisecond,
		Queue:     time.Second,
		LossShare: lossShare,
	})
	site.Get(synth.ManifestPath(0))
	for segment := range segments {
		label := synth.Label{Segment: segment, Rung: 1}
		if !bytes.Equal(site.Get(label.Path()).Body, site.titles.Segment(label)) {
			t.Fatalf("segment %d differs from the origin's", segment)
		}
	}
	if ranges := site.ranges.Load(); ranges < 2*segments {
		t.Errorf("%d segments came in %d ranges", segments, ranges)
	}
	report := site.Status().Backhaul
	if report.LossShare < lossShare/3 || report.LossShare > 3*lossShare ||
		report.Origins[0].LimitedBy != backhaul.ByLoss {
		t.Errorf("%+v", report)
	}
}
