package edge

import (
	"context"
	"errors"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/transcode"
)

// madeBytes is the memory for transcoded segments. They never enter the store, which holds only the origin's bytes.
const madeBytes = 128 << 20

// A made segment is good for as long as its source is cached.
type made struct {
	body      []byte
	sourceURL string
	source    store.Version
}

// transcodeSource returns the lowest cached rendition above m's that it can be made from.
func (s *Server) transcodeSource(m *catalog.Match, ladder *catalog.Ladder) (catalog.Substitute, bool) {
	for rung := m.Rung + 1; ladder != nil && rung < len(m.Set.Renditions); rung++ {
		if source, reason := s.catalog.Substitute(m, ladder, rung); reason == "" && source.Init.IsPlainH264() {
			if _, cached := s.store.Substitute(store.KeyOf(source.URL())); cached {
				return source, true
			}
		}
	}
	return catalog.Substitute{}, false
}

// transcode makes m's segment if it can.
func (s *Server) transcode(ctx context.Context, m *catalog.Match, ladder *catalog.Ladder, p proxy) {
	source, ok := s.transcodeSource(m, ladder)
	if _, done := s.made.Get(store.KeyOf(m.URL())); !ok || done || s.config.Shadow {
		return
	}
	e := s.cache.Peek(s.requestLike(source.URL(), p.header))
	if e == nil {
		return
	}
	defer e.Close()
	if shape := s.shapes.of(e, source.Init, true); shape.fault != "" || m.Misfit(shape.StartSec, nil) != "" {
		return
	}
	job := transcode.Job{Width: m.Width, Height: m.Height, Kbps: m.Kbps, DurationSec: m.Segment.DurationSec}
	var body []byte
	var err error
	if job.Init, err = s.fetcherWith(p.header)(source.InitURL()); err == nil {
		job.Segment, err = e.Bytes(transcode.MaxSourceBytes)
	}
	if err == nil {
		body, err = s.transcoder.Make(ctx, job)
	}
	if err == nil {
		s.made.Add(store.KeyOf(m.URL()), made{body, source.URL(), e.Object.Version}, int64(len(body)))
	} else if !errors.Is(err, transcode.ErrBusy) && ctx.Err() == nil {
		s.config.Logger.Warn("cannot transcode; the origin is used instead", "error", err)
	}
}

// transcodingBeatsOrigin compares the times for a request that the policy would fetch.
func (g *segment) transcodingBeatsOrigin() bool {
	obs := &g.delivery.turn.Observation
	fetch := obs.Options[0]
	sendSec := obs.RoundTripSec + float64(fetch.SizeBytes)*8/1e6/obs.AccessMbps
	originSec := max(fetch.DownloadSec, time.Duration(g.originWait.Load()).Seconds()+sendSec)
	return !fetch.Nearby && g.transcoder.Free() > 0 && g.transcoder.ExpectedSec(obs.SegmentSec)+sendSec < originSec
}

func (g *segment) mayGetMade() bool {
	return g.config.Transcoders > 0 && g.ladder.Reason == "" && !g.config.Shadow && g.needsExact() == ""
}

// mayHave reports whether a segment could stand in for this request. What was made from it
// was made for another request, which may have had another codec or manifest.
func (g *segment) mayHave(sourceURL string) bool {
	for rung := g.match.Rung + 1; rung < len(g.match.Set.Renditions); rung++ {
		if source, reason := g.catalog.Substitute(g.match, g.ladder, rung); reason == "" && source.URL() == sourceURL {
			return true
		}
	}
	return false
}

// sendMade answers with a transcoded segment, if there is one.
func (g *segment) sendMade() bool {
	m, ok := g.made.Get(g.key)
	if !ok || !g.mayHave(m.sourceURL) {
		return false
	}
	e := g.peek(m.sourceURL)
	if e == nil || e.Object.Version != m.source || !e.Response.Satisfies(&g.Directives, g.now) {
		if g.made.Remove(g.key); e != nil {
			e.Close()
		}
		return false
	}
	d := g.delivery
	d.request.Ladder[d.request.Requested].Cached = true
	g.decide(nil)
	d.record.Source, d.record.Reason = decisions.Transcoded, ""
	g.entry, g.text, g.virtualKbps, g.transcoded = e, m.body, g.match.Kbps, true
	// No stored object has these bytes, so a range that continues them gets the whole segment.
	g.viewer.remember(answer{key: g.key, substitute: &substitution{}})
	g.send()
	return true
}
