package check

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// A sample is one rendition's segment, with what its bytes say.
type sample struct {
	match     catalog.Match
	ladder    *catalog.Ladder
	startSec  float64
	transport *splice.Transport
	reason    string
	notCached string
}

func (c *checker) judge(set *catalog.Set, step func()) Set {
	samples := c.sampleAll(set, step)
	verdict := Set{Name: set.Name}
	for i, r := range set.Renditions {
		own := &samples[i]
		described := Rendition{
			ID:              r.ID,
			Kbps:            r.Kbps,
			Height:          r.Height,
			SubstitutesKbps: []float64{},
			NotCached:       samples[i].notCached,
		}
		obstacle := "no other rendition"
		for j := range samples {
			if j == i || own.reason != "" {
				continue
			}
			_, reason := c.catalog.Substitute(&own.match, own.ladder, j)
			reason = cmp.Or(reason, samples[j].reason, own.match.Misfit(samples[j].startSec, samples[j].transport))
			if reason != "" {
				obstacle = reason
			} else {
				described.SubstitutesKbps = append(described.SubstitutesKbps, set.Renditions[j].Kbps)
			}
		}
		described.Treatment = Substituted
		if len(described.SubstitutesKbps) == 0 {
			described.Reason = cmp.Or(own.reason, obstacle)
			described.Treatment = Cached
			if c.steerable(r) {
				described.Treatment = Steered
			}
		}
		verdict.Renditions = append(verdict.Renditions, described)
	}
	verdict.Switchable = slices.ContainsFunc(verdict.Renditions, func(r Rendition) bool { return r.Reason == "" })
	return verdict
}

// sampleAll reads the playlist and a segment of each rendition.
func (c *checker) sampleAll(set *catalog.Set, step func()) []sample {
	samples := make([]sample, len(set.Renditions))
	for i, r := range set.Renditions {
		samples[i].reason = r.Never
		if r.Video && r.PlaylistURL != "" {
			got, err := c.get(r.PlaylistURL)
			if err == nil {
				_, err = c.learn(r.PlaylistURL, got.body)
			}
			if err != nil {
				samples[i].reason = "its playlist could not be read: " + err.Error()
			}
		}
	}
	for i, r := range set.Renditions {
		if samples[i].reason == "" {
			samples[i] = c.sample(r)
		} else if first, ok := c.first(r); ok && !first.Segment.Ranged {
			if got, err := c.get(first.URL()); err == nil {
				samples[i].notCached = c.whyNotCached(got)
			}
		}
		if c.unshared != "" {
			samples[i].reason = cmp.Or(samples[i].reason, "viewers would not share its segments")
			samples[i].notCached = strings.TrimSuffix(c.unshared+". Also, "+samples[i].notCached, ". Also, ")
		}
		step()
	}
	return samples
}

// first passes over gaps.
func (c *checker) first(r *catalog.Rendition) (catalog.Match, bool) {
	m, ok := c.catalog.First(r)
	for ok && m.Segment.Gap {
		m, ok = c.catalog.Next(&m)
	}
	return m, ok
}

// steerable reports whether the edge can tell the rendition's segments from others, and a player has another to go to.
func (c *checker) steerable(r *catalog.Rendition) bool {
	first, listed := c.catalog.First(r)
	return r.Video && listed && c.unshared == "" && !first.Segment.Ranged &&
		slices.ContainsFunc(r.Set.Renditions, func(other *catalog.Rendition) bool {
			return other.Video && other.Kbps != r.Kbps
		})
}

// whyNotCached is empty for a segment that the edge would store.
func (c *checker) whyNotCached(segment download) string {
	if segment.header == nil { // a file has none
		return ""
	}
	_, path, _ := manifest.SplitURL(segment.url)
	exchange := httpcache.Exchange{
		Header:   segment.header,
		Status:   http.StatusOK,
		SentAt:   time.Now(),
		Received: time.Now(),
	}
	rules := c.policy.Rules(path, manifest.Media, false)
	response := exchange.Response(rules)
	if response.Storable && !response.Guessed && response.Lifetime == 0 {
		return "the origin wants to be asked again for every viewer; " +
			"if that is not needed, pass --ignore-cache-control with these paths"
	}
	return response.Refusal.Advice()
}

// sample reads a rendition's second segment, because the first starts with a key frame even where no other does.
func (c *checker) sample(r *catalog.Rendition) (s sample) {
	var ok bool
	s.match, ok = c.first(r)
	if !ok {
		return sample{reason: "it lists no segments"}
	}
	if second, ok := c.catalog.Next(&s.match); ok {
		s.match = second
	}
	if s.match.Segment.Ranged {
		return sample{reason: s.match.Reason()}
	}
	got, err := c.get(s.match.URL())
	if err == nil {
		s.notCached = c.whyNotCached(got)
	}
	// the earliest live segments have gone, and the init segments must do
	if err != nil && (!s.match.Live || s.match.Segment.InitURL == "") {
		s.reason = "a segment could not be fetched: " + err.Error()
		return s
	}
	s.reason = c.catalog.LaterReason(r)
	if s.reason != "" {
		return s
	}
	s.ladder = c.catalog.Ladder(&s.match, 2*timeout, func() catalog.Fetch {
		return func(ctx context.Context, url string) ([]byte, error) {
			got, err := c.fetch(ctx, url)
			return got.body, err
		}
	})
	s.reason = s.ladder.Reason
	if s.reason != "" || err != nil || s.match.Segment.Opaque {
		return s
	}
	shape, err := splice.Inspect(bytes.NewReader(got.body), s.ladder.Init, true)
	if err != nil {
		s.reason = err.Error()
		return s
	}
	s.startSec, s.transport = shape.StartSec, shape.Transport
	s.match.Saw(s.startSec, s.transport)
	return s
}
