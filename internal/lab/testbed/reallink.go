package testbed

import (
	"context"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/lab/bottleneck"
	"github.com/nearhit/nearhit/internal/lab/shaper"
)

// This file is for scenarios whose backhaul has a round trip.

const downloadPath = "/download"

// behindBottleneck returns a listener behind the scenario's backhaul. It takes the port of a local one, which no other
// bed has.
func (b *Bed) behindBottleneck(ctx context.Context, local net.Listener) (_ net.Listener, err error) {
	link := bottleneck.Link{
		Mbps:      b.world.BackhaulMbps,
		RoundTrip: duration(b.world.RoundTripSec),
		Queue:     duration(b.world.QueueSec),
		LossShare: b.world.LossShare,
	}
	if b.bottleneck, err = bottleneck.Listen(ctx, link, local.Addr().(*net.TCPAddr).AddrPort().Port()); err != nil {
		return nil, err
	}
	b.OriginURL = "http://" + b.bottleneck.Address.String()
	return b.bottleneck, nil
}

// serveDownload sends bytes until its client leaves.
func serveDownload(w http.ResponseWriter, _ *http.Request) {
	for zeros := make([]byte, 1<<16); ; {
		if _, err := w.Write(zeros); err != nil {
			return
		}
	}
}

// download holds one connection open across the backhaul, at the times that the scenario gives.
func (b *Bed) download(ctx context.Context) error {
	times := b.world.DownloadSec
	if times == nil || shaper.Sleep(ctx, duration(times[0])) != nil {
		return nil // the run has ended first
	}
	ctx, stop := context.WithTimeout(ctx, duration(times[1]-times[0]))
	defer stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, b.OriginURL+downloadPath, nil)
	if err != nil {
		return err
	}
	response, err := new(http.Transport).RoundTrip(request)
	if err == nil {
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
	}
	if ctx.Err() != nil {
		return nil // it was to end so
	}
	return err
}

// timeCall notes the round trips that a call across the backhaul would have.
func (b *Bed) timeCall(ctx context.Context) {
	const every = 50 * time.Millisecond
	for shaper.Sleep(ctx, every) == nil {
		b.mu.Lock()
		b.callDelays = append(b.callDelays, b.bottleneck.Delay())
		b.mu.Unlock()
	}
}

// CallDelay returns the 95th percentile of the round trip across the backhaul in the last run, or 0 if it is ideal.
func (b *Bed) CallDelay() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.callDelays) == 0 {
		return 0
	}
	slices.Sort(b.callDelays)
	return b.callDelays[len(b.callDelays)*95/100]
}
