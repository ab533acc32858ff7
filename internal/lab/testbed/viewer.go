package testbed

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

// A playback is one session on its own connection.
type playback struct {
	*Bed
	scenario.Session
	viewer    int
	userAgent string
	cacheURL  string
	transport *http.Transport
	link      *shaper.Link
}

// UserAgent returns that of a player which the edge counts as tried, with a name in it.
func UserAgent(name string) string {
	return "Mozilla/5.0 (X11; nearhit-testbed " + name + ") Gecko/20100101 Firefox/140.0"
}

// userAgent stands in for an address of the viewer's own, for all of them connect from one.
func (b *Bed) userAgent(viewer, session int) string {
	name := fmt.Sprintf("viewer %d, session %d", viewer, session)
	if b.OneAddress {
		name = "viewer"
	}
	if b.world.IsUntried(viewer) {
		return "Mozilla/5.0 (Android 14; Mobile; nearhit-testbed " + name + ") Gecko/140.0 Firefox/140.0"
	}
	return UserAgent(name)
}

func (b *Bed) watch(ctx context.Context, viewer int, cacheURL string) error {
	draws := b.draws[viewer]
	err := shaper.Sleep(ctx, duration(draws.ArrivalSec))
	for session := 0; err == nil; session++ {
		p := &playback{
			Bed: b, Session: draws.NextSession(b.nowSec()), viewer: viewer, cacheURL: cacheURL,
			userAgent: b.userAgent(viewer, session),
			transport: &http.Transport{DialContext: shaper.NarrowDialer().DialContext, DisableCompression: true},
		}
		p.link = &shaper.Link{Transfer: func(from time.Time, sizeBytes int) time.Duration {
			return duration(min(b.world.RunSec, p.Link.TransferSec(from.Sub(b.startedAt).Seconds(),
				float64(sizeBytes)*8/1e6)))
		}}
		err = p.play(ctx)
		p.transport.CloseIdleConnections()
	}
	return err
}

func (p *playback) play(ctx context.Context) error {
	if err := p.loadManifest(ctx); err != nil {
		return err
	}
	for segment := p.FirstSegment; segment < p.EndSegment; segment = p.After(segment, p.nowSec()) {
		if err := shaper.Sleep(ctx, duration(p.Player.WaitSec())); err != nil {
			return err
		}
		if err := p.load(ctx, segment); err != nil {
			return err
		}
	}
	p.mu.Lock()
	p.tally.EndSession(p.viewer)
	p.mu.Unlock()
	return shaper.Sleep(ctx, duration(p.Player.BufferSec()))
}

// loadManifest keeps the player to the rungs that the cache lists.
func (p *playback) loadManifest(ctx context.Context) error {
	var text bytes.Buffer
	if _, err := p.get(ctx, synth.ManifestPath(p.Title), "", &text); err != nil {
		return err
	}
	for rung, kbps := range p.world.LadderKbps {
		if !bytes.Contains(text.Bytes(), fmt.Appendf(nil, `bandwidth="%.0f"`, kbps*1e3)) {
			p.Player.Unlisted |= 1 << rung
		}
	}
	return nil
}

func (p *playback) load(ctx context.Context, segment int) error {
	askedAt := time.Now()
	asked := synth.Label{Title: p.Title, Segment: segment, Rung: p.Player.Request(p.nowSec())}
	cmcd := ""
	if r := p.Player.Report(); p.SendsCMCD {
		cmcd = fmt.Sprintf("bl=%.0f,mtp=%.0f", r.BufferSec*1e3, r.ThroughputMbps*1e3)
	}
	var head headKeeper
	sizeBytes, err := p.get(ctx, asked.Path(), cmcd, &head)
	if err != nil {
		return err
	}
	served, ok := synth.ReadLabel(head)
	if !ok || served.Title != asked.Title || served.Segment != asked.Segment || served.Rung >= len(p.world.LadderKbps) {
		return fmt.Errorf("the cache answered %s with other content; does it fetch from %s?", asked.Path(), p.OriginURL)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	action := agent.Hit
	if fetch := p.fetches[served.Path()]; fetch.open > 0 || fetch.endedAt.After(askedAt) {
		action = agent.Fetch
	} else if served != asked {
		action = agent.Virtual
	}
	nowSec := p.nowSec()
	p.tally.AddSegment(p.viewer, p.Player.Arrived(served.Segment, served.Rung, sizeBytes, player.Timing{}, nowSec),
		action, nowSec)
	return nil
}

// A headKeeper keeps the start of what is written to it.
type headKeeper []byte

func (h *headKeeper) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), synth.LabelWithinBytes-len(*h))]...)
	return len(p), nil
}

func (p *playback) get(ctx context.Context, path, cmcd string, body io.Writer) (sizeBytes int64, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, p.cacheURL+path, nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("User-Agent", p.userAgent)
	if cmcd != "" {
		request.Header.Set("CMCD-Request", cmcd)
	}
	if err := shaper.Sleep(ctx, duration(p.RoundTripSec)); err != nil {
		return 0, err
	}
	response, err := p.transport.RoundTrip(request)
	if err != nil {
		return 0, fmt.Errorf("the cache at %s: %w", p.cacheURL, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("the cache answered %s with %s; does it fetch from %s?",
			path, response.Status, p.OriginURL)
	}
	return p.link.Copy(ctx, body, response.Body)
}
